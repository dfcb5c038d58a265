// Writes messages to a backlog queue as a JavaScript application would park them.
//
//   node park.js QUEUE SAMPLE...

import Long from "long";
import rhea from "rhea-promise";

import { withClient } from "./client.js";

const withTicks = (ticks) => ({
  body: "ticks",
  applicationProperties: { "x-ms-path": "orders", "x-ms-timetolive": ticks },
});
const twoHours = Long.fromString("72000000000");

const samples = {
  "every-field": {
    body: { order: 17 },
    correlationId: "cart-4",
    subject: "placed",
    contentType: "application/json",
    to: "warehouse",
    replyTo: "receipts",
    replyToSessionId: "till-2",
    partitionKey: "customer-9",
    applicationProperties: {
      "x-ms-path": "orders",
      "x-ms-sessionid": "customer-9",
      "x-ms-timetolive": 90 * 60 * 1e7,
      "x-ms-scheduledenqueuetimeutc": new Date("2099-01-02T03:04:05.678Z"),
      text: "größe",
      count: 3,
      debt: -7,
      ratio: 0.25,
      urgent: true,
      due: new Date("2030-06-07T08:09:10.011Z"),
      nothing: null,
    },
  },
  "small-number": withTicks(5 * 60 * 1e7),
  "number-past-32-bits": withTicks(24 * 3600 * 1e7),
  // This is how the SDK itself puts a Long on the wire.
  "wrapped-long": withTicks(rhea.types.wrap_long(Buffer.from(twoHours.toBytesBE()))),
  "bare-long": withTicks(twoHours),
  // For timeToLive the SDK writes a creation time and an expiry time as well as the header.
  "own-ttl-and-alias": { ...withTicks(20 * 60 * 1e7), timeToLive: 3 * 3600 * 1000 },
  "own-ttl-alone": { body: "ticks", timeToLive: 3 * 3600 * 1000, applicationProperties: { "x-ms-path": "orders" } },
  "no-ttl": { body: "ticks", applicationProperties: { "x-ms-path": "orders" } },
};

const [queue, ...names] = process.argv.slice(2);
if (names.length === 0 || !names.every((name) => Object.hasOwn(samples, name))) {
  throw new Error(`usage: node park.js QUEUE SAMPLE..., of ${Object.keys(samples).join(", ")}`);
}

await withClient(async (client) => {
  const messages = names.map((name) => ({ ...samples[name], messageId: name }));
  // The SDK sends an array as one batch, which it encodes apart from a single message.
  await client.createSender(queue).sendMessages(messages.length === 1 ? messages[0] : messages);
});
