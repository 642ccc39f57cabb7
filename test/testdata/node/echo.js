// Publishes numbered messages with MQTT.js, and prints them as they come back.
// Arguments: URL LEVEL TOPIC QOS COUNT [CA_FILE [CERT_FILE KEY_FILE]]
import { readFileSync } from 'node:fs'
import mqtt from 'mqtt'

const [url, level, topic, qos, count, ...files] = process.argv.slice(2)
const [ca, cert, key] = files.map((name) => readFileSync(name))
const client = await mqtt.connectAsync(url, { protocolVersion: Number(level), reconnectPeriod: 0, ca, cert, key })
let missing = Number(count)
const echoed = new Promise((resolve) => {
  client.on('message', (_, payload) => {
    console.log(payload.toString())
    if (--missing === 0) resolve()
  })
})
await client.subscribeAsync(topic, { qos: Number(qos) })
for (let n = 0; n < Number(count); n++) {
  await client.publishAsync(topic, String(n), { qos: Number(qos) })
}
await echoed
await client.endAsync()
