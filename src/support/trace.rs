//! OpenTelemetry spans for runs and calls, by the conventions for MCP. No code, argument, result or message is in one.

use std::collections::HashMap;
use std::sync::OnceLock;

use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{SpanKind, Status, TraceContextExt, Tracer, TracerProvider};
use opentelemetry::{Context, KeyValue};
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};

use super::error::{Context as _, Error, Result};
use super::{environment, net};

/// What carries a trace from one program to the next, in headers and in MCP's `_meta`.
pub const CARRIER_KEYS: [&str; 2] = ["traceparent", "tracestate"];
pub type Carrier = HashMap<String, String>;

static TRACING: OnceLock<(SdkTracerProvider, SdkTracer)> = OnceLock::new();

/// A setting for traces alone wins over the one for all signals.
fn setting(name: &str) -> Option<String> {
    environment::var(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| environment::var(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

fn is_wanted() -> bool {
    let is_disabled = environment::var("OTEL_SDK_DISABLED")
        .is_some_and(|value| value.eq_ignore_ascii_case("true"));
    let is_chosen = match environment::var("OTEL_TRACES_EXPORTER") {
        Some(names) => names.split(',').any(|name| name.trim() == "otlp"),
        None => setting("ENDPOINT").is_some(),
    };
    is_chosen && !is_disabled
}

fn provider() -> Result<SdkTracerProvider> {
    let protocol = match setting("PROTOCOL").as_deref() {
        None | Some("http/protobuf") => Protocol::HttpBinary,
        Some("http/json") => Protocol::HttpJson,
        Some(_) => {
            return Err(Error::failed("only http/protobuf and http/json are spoken")
                .with_hint("Set OTEL_EXPORTER_OTLP_PROTOCOL to one of them, and name the receiver's HTTP port, usually 4318."));
        }
    };
    net::install_tls();
    let milliseconds = setting("TIMEOUT").and_then(|text| text.parse().ok());
    let mut client = reqwest::blocking::Client::builder().timeout(
        std::time::Duration::from_millis(milliseconds.unwrap_or(10_000)),
    );
    if setting("ENDPOINT").is_none_or(|endpoint| net::would_be_misrouted(&endpoint)) {
        client = client.no_proxy();
    }
    let exporter = SpanExporter::builder()
        .with_http()
        .with_protocol(protocol)
        .with_http_client(client.build().cannot("set up HTTP")?);
    let exporter = exporter.build().cannot("set up the exporter")?;
    let mut resource = Resource::builder()
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
    let attributes = environment::var("OTEL_RESOURCE_ATTRIBUTES").unwrap_or_default();
    if environment::var("OTEL_SERVICE_NAME").is_none() && !attributes.contains("service.name=") {
        resource = resource.with_service_name("toolplane");
    }
    let builder = SdkTracerProvider::builder().with_resource(resource.build());
    Ok(builder.with_batch_exporter(exporter).build())
}

/// Starts exporting, if the standard variables ask for it. It must be called outside any async runtime.
pub fn start() {
    if !is_wanted() {
        return;
    }
    match provider() {
        Ok(provider) => drop(TRACING.set((provider.clone(), provider.tracer("toolplane")))),
        Err(error) => tracing::warn!("no traces are sent: {}", error.sentence()),
    }
}

/// Sends the spans that are left. It blocks for a few seconds at most.
pub fn finish() {
    if let Some(Err(error)) = TRACING.get().map(|(provider, _)| provider.shutdown()) {
        tracing::warn!("the last traces were not sent: {error}");
    }
}

pub fn is_on() -> bool {
    TRACING.get().is_some()
}

/// It ends when its last clone is dropped. While no traces are sent it is empty, and all its methods do nothing.
#[derive(Clone, Default)]
pub struct Span(Option<Context>);

impl Span {
    /// The span of whoever called us.
    pub fn remote(carrier: &Carrier) -> Self {
        Self(
            is_on().then(|| {
                TraceContextPropagator::new().extract_with_context(&Context::new(), carrier)
            }),
        )
    }

    fn child(&self, name: &'static str, kind: SpanKind) -> Self {
        Self(TRACING.get().map(|(_, tracer)| {
            let parent = self.0.clone().unwrap_or_default();
            let span = tracer
                .span_builder(name)
                .with_kind(kind)
                .start_with_context(tracer, &parent);
            parent.with_span(span)
        }))
    }

    pub fn start_run(&self) -> Self {
        let span = self.child("tools/call execute_code", SpanKind::Server);
        span.set("mcp.method.name", "tools/call");
        span.set("gen_ai.operation.name", "execute_tool");
        span.set("gen_ai.tool.name", "execute_code");
        span
    }

    /// It has no name of its own until `name_call`, since the one that a snippet wrote may be anything.
    pub fn start_call(&self) -> Self {
        self.child("execute_tool", SpanKind::Client)
    }

    /// `method` is the MCP request that a server is sent, if that is not `tools/call`.
    pub fn name_call(&self, id: &str, method: Option<&'static str>) {
        let Some(context) = &self.0 else { return };
        self.set("toolplane.capability", id);
        if let Some(method) = method {
            self.set("mcp.method.name", method);
            return context.span().update_name(method);
        }
        let of_server = id
            .strip_prefix("mcp:")
            .and_then(|rest| rest.split_once('/'));
        let (operation, tool) =
            of_server.map_or(("execute_tool", id), |(_, tool)| ("tools/call", tool));
        context.span().update_name(format!("{operation} {tool}"));
        if of_server.is_some() {
            self.set("mcp.method.name", operation);
        }
        self.set("gen_ai.operation.name", "execute_tool");
        self.set("gen_ai.tool.name", tool);
    }

    pub fn set(&self, key: &'static str, value: &str) {
        if let Some(context) = &self.0 {
            let value = super::redact::redact(value).into_owned();
            context.span().set_attribute(KeyValue::new(key, value));
        }
    }

    /// `kind` must be a word of ours, and never a snippet's.
    pub fn fail(&self, kind: &'static str) {
        self.set("error.type", kind);
        if let Some(context) = &self.0 {
            context.span().set_status(Status::error(""));
        }
    }

    /// What makes this span the parent of another program's.
    pub fn carrier(&self) -> Option<Carrier> {
        let context = self.0.as_ref()?;
        let mut carrier = Carrier::new();
        TraceContextPropagator::new().inject_context(context, &mut carrier);
        carrier.retain(|_, value| !value.is_empty());
        Some(carrier)
    }
}
