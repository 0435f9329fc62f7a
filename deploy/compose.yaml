# One headend with PostgreSQL, Prometheus and Grafana. docs/guides/deploy.md says how to start it.
services:
  headend:
    image: rrvq:0.3.0
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [headend]
    environment:
      RRVQ_CONFIG: /etc/rrvq/headend.toml
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in deploy/.env}
    secrets: [certificate, key]
    volumes:
      - ./examples/compose.toml:/etc/rrvq/headend.toml:ro
    ports:
      - "7450:7450"
      # Whoever can send to this port decides what the reference is.
      - "${REFERENCE_ADDRESS:-127.0.0.1}:5002:5002/udp"
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    depends_on:
      postgres:
        condition: service_healthy
    restart: unless-stopped

  postgres:
    image: postgres:16
    environment:
      POSTGRES_USER: rrvq
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in deploy/.env}
    volumes:
      - results:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=rrvq]
      interval: 5s
      retries: 12
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v2.53.0
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - series:/prometheus
    ports:
      - "127.0.0.1:9090:9090"
    restart: unless-stopped

  grafana:
    image: grafana/grafana:11.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in deploy/.env}
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/rrvq.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/rrvq.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/rrvq.json:ro
      - grafana:/var/lib/grafana
    ports:
      - "127.0.0.1:3000:3000"
    restart: unless-stopped

secrets:
  certificate:
    file: ./secrets/headend.crt
  key:
    file: ./secrets/headend.key

volumes:
  results:
  series:
  grafana:
