package pairotel_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/pairotel"
	"github.com/pairedns/pairedns/pairtest"
)

func ExamplePairNamespace() {
	ctx := context.Background()
	namespaces := pairtest.NewPair()
	defer namespaces.Close()
	primary, err := namespaces.Primary.NewFactory()
	if err != nil {
		log.Fatal(err)
	}
	secondary, err := namespaces.Secondary.NewFactory()
	if err != nil {
		log.Fatal(err)
	}

	reader := sdkmetric.NewManualReader() // a service would use an exporter
	sender, err := pairotel.PairNamespace(ctx, primary,
		pairedns.SendAvailabilityOptions{Secondary: secondary, Logger: slog.New(slog.DiscardHandler)},
		&pairotel.Options{MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))})
	if err != nil {
		log.Fatal(err)
	}
	defer sender.Close(ctx)

	namespaces.Primary.Cut()
	if err := sender.Send(ctx, "orders", &azservicebus.Message{Body: []byte("two pears")}); err != nil {
		log.Fatal(err)
	}

	var collected metricdata.ResourceMetrics
	if err := reader.Collect(ctx, &collected); err != nil {
		log.Fatal(err)
	}
	for _, m := range collected.ScopeMetrics[0].Metrics {
		if m.Name == "messaging.client.sent.messages" {
			point := m.Data.(metricdata.Sum[int64]).DataPoints[0]
			route, _ := point.Attributes.Value("pairedns.route")
			fmt.Println(point.Value, "sent by way of the", route.AsString())
		}
	}
	// Output: 1 sent by way of the backlog
}
