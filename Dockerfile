# docker build -t shoal .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN mkdir -p /out/data /out/tmp && CGO_ENABLED=0 go build -trimpath -ldflags=-s -o /out/bin/shoal ./cmd/shoal

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build --chown=65532:65532 /out/ /
USER 65532:65532
# That is beyond loopback, so serve asks for SHOAL_PASSWORD or SHOAL_INSECURE.
ENV PATH=/bin SHOAL_REDIS=:6379
EXPOSE 6379 7946 7946/udp
ENTRYPOINT ["shoal"]
CMD ["serve"]
