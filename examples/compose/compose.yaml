# docker compose up --build, then connect to localhost:1883.
services:
  broker:
    image: eclipse-mosquitto:2
    command: [mosquitto, -c, /mosquitto-no-auth.conf]

  sluice:
    build: ../..
    depends_on: [broker] # so sluice is also stopped first, and drains into a live broker
    ports:
      - 127.0.0.1:1883:1883
      - 127.0.0.1:9883:9883
    environment:
      SLUICE_ADMIN_TOKEN: ${SLUICE_ADMIN_TOKEN:-}
    volumes:
      - ./config:/etc/sluice:ro
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 30s
