// A node-opcua client. Takes one JSON command a line on stdin, and answers each with one line.
const readline = require("readline");
const ua = require("node-opcua");

const FIELDS = ["EventId", "EventType", "ConditionName", "Message", "Retain", "ActiveState.Id", "AckedState.Id"];
let client, session, subscription, namespace;
const events = [];
const node = (name) => new ua.NodeId(ua.NodeIdType.STRING, name, namespace);

// The two halves of tests/peers/asyncua_client.py: requests are built from their options, and responses made plain.
const built = (key, value) => {
  if (value?.node) return ua.coerceNodeId(value.node);
  if (value?.hex !== undefined) return Buffer.from(value.hex, "hex");
  return value?.class && ua[value.class] ? new ua[value.class](value.options) : value;
};
const plain = (value) => {
  if (value instanceof ua.StatusCode) return value.value;
  if (value instanceof ua.NodeId) return value.toString();
  if (value instanceof ua.Variant) return plain(value.value);
  if (Buffer.isBuffer(value)) return value.toString("hex");
  if (Array.isArray(value) || ArrayBuffer.isView(value)) return Array.from(value, plain);
  if (value === null || typeof value !== "object" || value instanceof Date) return value;
  return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, plain(each)]));
};

const commands = {
  async send({ service, options }) {
    const request = new ua[`${service}Request`](JSON.parse(options, built));
    return new Promise((done) =>
      session.performMessageTransaction(request, (error, response) =>
        done(error ? (error.message.match(/Bad\w+/)?.[0] ?? error.message) : plain(response)),
      ),
    );
  },
  async connect({ url, folder, user, password, secure, persistent }) {
    if (client) await client.disconnect();
    client = ua.OPCUAClient.create({
      endpointMustExist: false,
      connectionStrategy: persistent ? { maxRetry: -1, initialDelay: 100, maxDelay: 200 } : { maxRetry: 0 },
      requestedSessionTimeout: 60000,
      securityMode: secure ? "SignAndEncrypt" : "None",
      securityPolicy: secure ? ua.SecurityPolicy.Basic256Sha256 : ua.SecurityPolicy.None,
      clientCertificateManager: new ua.OPCUACertificateManager({
        rootFolder: folder,
        automaticallyAcceptUnknownCertificate: true,
      }),
    });
    await client.connect(url);
    session = await client.createSession(user && { type: ua.UserTokenType.UserName, userName: user, password });
    namespace = (await session.readNamespaceArray()).indexOf("urn:plantwatch");
    return "connected";
  },
  async read(name) {
    const { value, statusCode } = await session.read({ nodeId: node(name), attributeId: ua.AttributeIds.Value });
    return [value.value?.displayName?.text ?? value.value, statusCode.name];
  },
  async write(name) {
    const value = { value: { dataType: "Boolean", value: false } };
    return (await session.write({ nodeId: node(name), attributeId: ua.AttributeIds.Value, value })).name;
  },
  async subscribe() {
    events.length = 0;
    subscription = await session.createSubscription2({
      requestedPublishingInterval: 20,
      requestedLifetimeCount: 10000,
      publishingEnabled: true,
    });
    const filter = ua.constructEventFilter(FIELDS, ua.ofType("ConditionType"));
    filter.selectClauses.push(
      new ua.SimpleAttributeOperand({ typeDefinitionId: "i=2782", attributeId: ua.AttributeIds.NodeId }),
    );
    const target = { nodeId: "i=2253", attributeId: ua.AttributeIds.EventNotifier };
    const item = await subscription.monitor(target, { filter, queueSize: 100 }, ua.TimestampsToReturn.Both);
    item.on("changed", (fields) => {
      const [id, type, name, message, retain, active, acked] = fields.map((field) => field.value);
      const condition = fields.at(-1).value?.toString();
      events.push({ id: id.toString("hex"), type: type.value, name, text: message.text, retain, active, acked, condition });
    });
  },
  async event() {
    while (!events.length) await new Promise((done) => setTimeout(done, 10));
    return events.shift();
  },
  refresh: async () => (await ua.callConditionRefresh(session, subscription.subscriptionId)).name,
  async acknowledge({ condition, id }) {
    const inputArguments = [
      { dataType: "ByteString", value: Buffer.from(id, "hex") },
      { dataType: "LocalizedText", value: { text: "seen" } },
    ];
    return (await session.call({ objectId: condition, methodId: "i=9111", inputArguments })).statusCode.name;
  },
};

(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [command, argument] = JSON.parse(line);
    const result = await commands[command](argument).catch((error) => `error: ${error.message}`);
    process.stdout.write(`answer ${JSON.stringify(result ?? null)}\n`);
  }
  process.exit(0);
})();
