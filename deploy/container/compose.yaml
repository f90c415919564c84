# A trial on a simulated plant. The simulator listens on loopback only, so the others share its network namespace.
name: plantwatch

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  tmpfs: [/tmp]

x-plantwatch: &plantwatch
  <<: *confined
  build: {context: ../.., dockerfile: deploy/container/Dockerfile}

services:
  site:
    <<: *plantwatch
    command: [init, exchanger, --out, /var/lib/plantwatch/site, --force]
    network_mode: none
    healthcheck: {disable: true}
    volumes: ["state:/var/lib/plantwatch"]

  plant:
    <<: *plantwatch
    command: [simulate, exchanger, --port, "4840", --fault, "FX124:step:0.03@10m..40m"]
    healthcheck: {disable: true}
    ports: ["127.0.0.1:19107:19107", "127.0.0.1:9090:9090", "127.0.0.1:3000:3000"]

  agent:
    <<: *plantwatch
    command: [run, /var/lib/plantwatch/site/plantwatch.yaml, --listen, "0.0.0.0:19107"]
    stop_grace_period: 90s
    network_mode: service:plant
    depends_on:
      site: {condition: service_completed_successfully}
    volumes: ["state:/var/lib/plantwatch"]

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=0.0.0.0:9090
    network_mode: service:plant
    volumes: ["../prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  grafana:
    <<: *confined
    image: grafana/grafana:11.6.0
    network_mode: service:plant
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/var/lib/grafana/dashboards/plantwatch:ro
      - grafana:/var/lib/grafana

volumes: {state: {}, prometheus: {}, grafana: {}}
