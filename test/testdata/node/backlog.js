// Queues numbered QoS 1 messages with MQTT.js all at once, and leaves when each is acknowledged. It never reconnects.
// Arguments: PORT NAME KEEP_ALIVE COUNT SIZE
import mqtt from 'mqtt'

const [port, name, keepAlive, count, size] = process.argv.slice(2)
const client = await mqtt.connectAsync(`mqtt://127.0.0.1:${port}`, {
  clientId: name,
  keepalive: Number(keepAlive),
  reconnectPeriod: 0,
  will: { topic: `will/${name}`, payload: 'gone', qos: 1 }
})
const payloads = Array.from({ length: Number(count) }, (_, n) => String(n).padEnd(Number(size)))
await Promise.all(payloads.map((payload) => client.publishAsync(`data/${name}`, payload, { qos: 1 })))
await client.endAsync()
