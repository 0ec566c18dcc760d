# The first start prints an admin key: docker compose logs sketchd
# With workers on Dask: SKETCHD_DASK_SCHEDULER=tcp://scheduler:8786 docker compose --profile dask up
services:
  sketchd:
    build: .
    init: true
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      SKETCHD_REDIS_URL: redis://redis:6379
      SKETCHD_DASK_SCHEDULER: ${SKETCHD_DASK_SCHEDULER:-}
    volumes:
      - keys:/data
    ports:
      - "127.0.0.1:8080:8080"
      - "127.0.0.1:50051:50051"
    depends_on:
      redis:
        condition: service_healthy

  redis:
    image: redis:8-alpine
    restart: unless-stopped
    # A write is acknowledged only once it is on disk, and nothing is ever evicted.
    command: ["redis-server", "--appendonly", "yes", "--appendfsync", "always", "--maxmemory-policy", "noeviction"]
    volumes:
      - redis-data:/data
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 2s
      timeout: 2s
      start_period: 60s

  # Dask runs any code that it is sent, so none of its ports is published.
  scheduler:
    build: .
    profiles: [dask]
    restart: unless-stopped
    entrypoint: ["dask", "scheduler", "--host", "scheduler", "--port", "8786", "--no-dashboard"]
    healthcheck:
      disable: true

  worker:
    build: .
    profiles: [dask]
    restart: unless-stopped
    entrypoint: ["dask", "worker", "tcp://scheduler:8786", "--nthreads", "1", "--memory-limit", "0", "--no-dashboard"]
    healthcheck:
      disable: true
    deploy:
      replicas: 2

volumes:
  keys:
  redis-data:
