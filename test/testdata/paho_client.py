"""Publishes numbered messages with Paho Python.

echo PORT LEVEL TOPIC QOS COUNT   prints them as they come back
backlog PORT TOPIC COUNT          queues them all at QoS 2, and reconnects until each is acknowledged
"""
import queue
import sys

import paho.mqtt.client as mqtt


def new_client(**settings: object) -> mqtt.Client:
    if hasattr(mqtt, "CallbackAPIVersion"):
        return mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, **settings)
    return mqtt.Client(**settings)


def echo(port: str, level: str, topic: str, qos: str, count: str) -> None:
    events: queue.Queue[str] = queue.Queue()
    client = new_client(protocol=int(level))
    client.on_connect = lambda *_: client.subscribe(topic, int(qos))
    client.on_subscribe = lambda *_: events.put("subscribed")
    client.on_message = lambda _client, _data, message: events.put(message.payload.decode())
    client.connect("127.0.0.1", int(port))
    client.loop_start()
    events.get()
    for n in range(int(count)):
        client.publish(topic, str(n), int(qos))
        print(events.get())
    client.disconnect()


def backlog(port: str, topic: str, count: str) -> None:
    acknowledged: queue.Queue[bool] = queue.Queue()
    client = new_client(client_id="backlog", clean_session=False)
    client.on_publish = lambda *_: acknowledged.put(True)
    client.reconnect_delay_set(1, 1)
    for n in range(int(count)):
        client.publish(topic, str(n), 2)
    client.connect_async("127.0.0.1", int(port))
    client.loop_start()
    for _ in range(int(count)):
        acknowledged.get()
    client.disconnect()


{"echo": echo, "backlog": backlog}[sys.argv[1]](*sys.argv[2:])
