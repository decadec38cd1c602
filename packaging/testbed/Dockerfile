# The testbed's DNS server. prepare.sh writes its configuration.
FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends unbound && rm -rf /var/lib/apt/lists/*
USER unbound
CMD ["unbound", "-d", "-c", "/var/lib/relayd/unbound.conf"]
