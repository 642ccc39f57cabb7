module github.com/mqtt-sluice/sluice

go 1.26.0
