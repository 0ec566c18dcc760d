services:
  sketchd:
    build: .
    init: true
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      SKETCHD_REDIS_URL: redis://redis:6379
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

volumes:
  redis-data:
