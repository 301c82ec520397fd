FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update && apt-get install --yes --no-install-recommends ca-certificates tini \
    && rm -r /var/lib/apt/lists \
    && useradd --uid 10001 --create-home toolplane
COPY --from=build /source/target/release/toolplane /usr/local/bin/
USER 10001
ENV HOME=/home/toolplane TOOLPLANE_CONFIG=/etc/toolplane/toolplane.toml
EXPOSE 8000
# tini reaps what downstream servers leave behind.
ENTRYPOINT ["tini", "--", "toolplane"]
CMD ["serve", "mcp", "--transport", "http", "--host", "0.0.0.0", "--port", "8000"]
