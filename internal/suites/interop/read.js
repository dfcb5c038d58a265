// Prints the first message of a queue as JSON.
//
//   node read.js receive|peek QUEUE [SESSION]

import { withClient } from "./client.js";
import { describe } from "./describe.js";

const [how, queue, session] = process.argv.slice(2);
if (!["receive", "peek"].includes(how) || !queue) {
  throw new Error("usage: node read.js receive|peek QUEUE [SESSION]");
}

await withClient(async (client) => {
  const options = { skipParsingBodyAsJson: true, skipConvertingDate: true, maxAutoLockRenewalDurationInMs: 0 };
  const receiver =
    session === undefined ? client.createReceiver(queue, options) : await client.acceptSession(queue, session, options);
  const [message] = how === "peek" ? await receiver.peekMessages(1) : await receiver.receiveMessages(1);
  if (!message) throw new Error(`${queue} has no message`);
  if (how === "receive") await receiver.completeMessage(message);
  console.log(JSON.stringify(describe(message)));
});
