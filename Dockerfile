# docker buildx build --platform linux/amd64,linux/arm64 --build-arg VERSION=1.0.0 -t sluice .
ARG BUILD_IMAGE=golang:1.26
ARG RUNTIME_IMAGE=scratch

FROM --platform=$BUILDPLATFORM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
ARG VERSION=dev
RUN CGO_ENABLED=0 GOOS=linux GOARCH=$TARGETARCH go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /sluice ./cmd/sluice
RUN GOOS=linux GOARCH=$TARGETARCH sh packaging/notices >/THIRD_PARTY_NOTICES

FROM ${RUNTIME_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /sluice /sluice
COPY --from=build /THIRD_PARTY_NOTICES /THIRD_PARTY_NOTICES
COPY packaging/image.hcl /etc/sluice/sluice.hcl
USER 65532:65532
EXPOSE 1883 9883
HEALTHCHECK --interval=10s --timeout=6s CMD ["/sluice", "health"]
ENTRYPOINT ["/sluice"]
CMD ["run", "--config", "/etc/sluice"]
