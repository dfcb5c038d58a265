package disk

import (
	"encoding/hex"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/spool"
)

// The folders that version 1 wrote are delivered by a test in internal/suites/spooling. This one
// keeps what is written from changing while it is still called version 1.
func TestARecordIsLaidOutAsTheDocsSay(t *testing.T) {
	record := spool.Record{Number: 7, Spooled: time.Unix(1, 2), Entity: "Orders", Refused: true, Message: []byte("AMQP")}
	want := "a6092af6" + "01" + "01" + "0000000000000007" + "000000003b9aca02" + "0006" + "4f7264657273" + "414d5150"
	require.Equal(t, want, hex.EncodeToString(encodeRecord(record)))
	require.Equal(t, "6f7264657273"+"01"+"0000000000000007", hex.EncodeToString(key(laneOf(record), record.Number)))
}
