# Replicas behind HAProxy's ingress controller. docs/deployment.md says what to fill in, and which Secrets this needs.
apiVersion: v1
kind: ConfigMap
metadata:
  name: toolplane
data:
  toolplane.toml: |
    [http]
    tokens = { ci = "env://TOOLPLANE_CI_TOKEN" }
    public_url = "https://toolplane.example.com/mcp"
    allowed_hosts = ["toolplane"]

    [store]
    url = "s3://your-bucket/toolplane"
    # A variable that the config names is kept from programs and helpers.
    options = { region = "us-east-1", secret_access_key = "env://AWS_SECRET_ACCESS_KEY" }

    [limits]
    max_sessions = 6
    memory_mb = 512
    max_timeout_seconds = 300
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: toolplane
spec:
  selector:
    matchLabels: { app: toolplane }
  template:
    metadata:
      labels: { app: toolplane }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8000" }
    spec:
      # A run that was let in may take limits.max_timeout_seconds to finish.
      terminationGracePeriodSeconds: 330
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: toolplane
          image: registry.example.com/toolplane:0.6.0
          ports:
            - { name: http, containerPort: 8000 }
          envFrom:
            - secretRef: { name: toolplane }
          resources:
            requests: { cpu: 500m, memory: 2Gi }
            limits: { cpu: "2", memory: 5Gi }
          readinessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 5
          # A replica that has no room for a connection answers /healthz with 503, and must not be restarted for that.
          livenessProbe:
            tcpSocket: { port: http }
            periodSeconds: 20
            timeoutSeconds: 5
          lifecycle:
            # Time for the balancer to stop sending requests before the listener closes.
            preStop:
              sleep: { seconds: 5 }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/toolplane, readOnly: true }
            - { name: home, mountPath: /home/toolplane }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: toolplane } }
        - { name: home, emptyDir: { sizeLimit: 4Gi } }
        - { name: tmp, emptyDir: { sizeLimit: 4Gi } }
---
apiVersion: v1
kind: Service
metadata:
  name: toolplane
  annotations:
    # Variables live in one replica, so route by caller.
    haproxy.org/load-balance: hdr(authorization)
    haproxy.org/timeout-server: 600s
spec:
  selector: { app: toolplane }
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: toolplane
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: toolplane }
  minReplicas: 2
  maxReplicas: 10
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: { type: Utilization, averageUtilization: 70 }
  behavior:
    # Each change moves some callers to a replica that lacks their variables.
    scaleDown: { stabilizationWindowSeconds: 900 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: toolplane
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: toolplane }
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: toolplane
spec:
  ingressClassName: haproxy
  tls:
    - { hosts: [toolplane.example.com], secretName: toolplane-tls }
  rules:
    - host: toolplane.example.com
      http:
        paths:
          # /metrics and /healthz need no token, and stay inside the cluster.
          - path: /mcp
            pathType: Prefix
            backend:
              service: { name: toolplane, port: { name: http } }
          - path: /login
            pathType: Prefix
            backend:
              service: { name: toolplane, port: { name: http } }
          - path: /.well-known/oauth-protected-resource
            pathType: Prefix
            backend:
              service: { name: toolplane, port: { name: http } }
