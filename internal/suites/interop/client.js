import { ServiceBusClient } from "@azure/service-bus";

// withClient connects to the namespace that the Go test names. Retries are off, since one would
// hide a disagreement with the broker.
export async function withClient(use) {
  const connectionString = process.env.PAIREDNS_INTEROP_CONNECTION_STRING;
  if (!connectionString) {
    throw new Error("PAIREDNS_INTEROP_CONNECTION_STRING is not set: run this through go test -tags interop");
  }
  const client = new ServiceBusClient(connectionString, { retryOptions: { maxRetries: 0 } });
  try {
    return await use(client);
  } finally {
    await client.close();
  }
}
