# See docs/how-to/deploy.md. The three secrets have no defaults; the passwords go into URLs, so keep them to letters and digits.
name: riskcast

x-riskcast: &riskcast
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 30s
  environment: &connections
    RISKCAST_DATABASE_URL: postgresql://riskcast:${POSTGRES_PASSWORD:?set it in .env}@postgres:5432/riskcast
    RISKCAST_BROKER_URL: redis://:${REDIS_PASSWORD:?set it in .env}@redis:6379/0
    RISKCAST_WEBHOOK_URLS: ${RISKCAST_WEBHOOK_URLS:-}
    RISKCAST_WEBHOOK_SECRET: ${RISKCAST_WEBHOOK_SECRET:-}
  depends_on:
    migrate: {condition: service_completed_successfully}
    redis: {condition: service_healthy}

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: riskcast
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, riskcast]
      interval: 5s
      retries: 12

  # Redis only wakes workers, so it needs no persistence.
  redis:
    image: redis:7.2
    restart: unless-stopped
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    healthcheck:
      test: [CMD, redis-cli, -e, -p, "6379", ping]
      interval: 5s
      retries: 12

  migrate:
    <<: *riskcast
    command: [riskcast, migrate]
    restart: "no"
    depends_on:
      postgres: {condition: service_healthy}

  api:
    <<: *riskcast
    command: [riskcast, serve, --host, 0.0.0.0, --port, "8000", --processes, "2"]
    environment:
      <<: *connections
      RISKCAST_API_KEY: ${RISKCAST_API_KEY:?set it in .env}
    ports:
      - "127.0.0.1:8000:8000"
    healthcheck:
      test: [CMD, python, -c, "import httpx; httpx.get('http://127.0.0.1:8000/health/ready', trust_env=False).raise_for_status()"]
      interval: 10s
      timeout: 10s
      start_period: 30s

  worker:
    <<: *riskcast
    command: [riskcast, worker]
    healthcheck:
      test: [CMD, riskcast, health, worker]
      timeout: 30s
      start_period: 30s

  scheduler:
    <<: *riskcast
    command: [riskcast, scheduler]
    healthcheck:
      test: [CMD, riskcast, health, scheduler]
      timeout: 30s
      start_period: 30s

volumes:
  database:
