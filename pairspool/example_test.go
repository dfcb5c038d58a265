package pairspool_test

import (
	"context"
	"log"
	"time"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/pairspool"
)

func ExampleOpen() {
	var primary, secondary *pairedns.Factory // from pairedns.NewFactory
	ctx := context.Background()
	options := pairedns.SendAvailabilityOptions{Secondary: secondary, ParkAfter: 2 * time.Second, EnableSyphon: true}

	spool, err := pairspool.Open("/var/lib/shop/spool", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer spool.Close() // in case pairing fails; otherwise pair.Close closes it
	options.Spool = spool

	pair, err := pairedns.PairNamespace(ctx, primary, options)
	if err != nil {
		log.Print(err)
		return
	}
	defer pair.Close(ctx)
}
