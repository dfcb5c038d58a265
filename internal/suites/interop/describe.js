// A broker writes these on every message, and their values differ from run to run.
const stamps = new Set([
  "x-opt-sequence-number",
  "x-opt-enqueue-sequence-number",
  "x-opt-enqueued-time",
  "x-opt-locked-until",
  "x-opt-message-state",
]);

// describe returns what an application sees of a received message, ready for JSON.
export function describe(m) {
  const raw = m._rawAmqpMessage;
  const annotations = Object.entries(raw.messageAnnotations ?? {}).filter(([name]) => !stamps.has(name));
  return tagged({
    messageId: m.messageId,
    correlationId: m.correlationId,
    sessionId: m.sessionId,
    partitionKey: m.partitionKey,
    subject: m.subject,
    contentType: m.contentType,
    to: m.to,
    replyTo: m.replyTo,
    replyToSessionId: m.replyToSessionId,
    timeToLive: m.timeToLive,
    scheduledEnqueueTimeUtc: m.scheduledEnqueueTimeUtc,
    applicationProperties: m.applicationProperties,
    annotations: annotations.length > 0 ? Object.fromEntries(annotations) : undefined,
    footer: raw.footer,
    state: m.state,
    [raw.bodyType]: m.body,
  });
}

// tagged keeps dates and bytes apart from the strings that JSON would make of them.
function tagged(value) {
  if (value instanceof Date) return { date: value.toISOString() };
  if (Buffer.isBuffer(value)) return { hex: value.toString("hex") };
  if (Array.isArray(value)) return value.map(tagged);
  if (value === null || typeof value !== "object") return value;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, tagged(item)]));
}
