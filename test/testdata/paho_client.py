"""Publishes numbered messages with Paho Python.

echo PORT LEVEL TOPIC QOS COUNT   prints them as they come back
backlog PORT TOPIC COUNT          queues them all at QoS 2, and reconnects until each is acknowledged;
                                  after every thousand it waits for a SIGHUP
flood PORT NAME KEEP_ALIVE COUNT SIZE
                                  queues them all at QoS 1, padded to SIZE, and leaves when each is acknowledged
"""
import itertools
import queue
import signal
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
    numbers = itertools.count(1)

    def on_publish(*_: object) -> None:
        # This runs on Paho's network thread, which can therefore neither send nor reconnect while it waits.
        number = next(numbers)
        if number % 1000 == 0 and number < int(count):
            print("paused at", number, flush=True)
            signal.sigwait({signal.SIGHUP})
        acknowledged.put(True)

    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    client = new_client(client_id="backlog", clean_session=False)
    client.on_publish = on_publish
    client.reconnect_delay_set(1, 1)
    for n in range(int(count)):
        client.publish(topic, str(n), 2)
    client.connect_async("127.0.0.1", int(port))
    client.loop_start()
    for _ in range(int(count)):
        acknowledged.get()
    client.disconnect()


def flood(port: str, name: str, keep_alive: str, count: str, size: str) -> None:
    events: queue.Queue[str] = queue.Queue()
    client = new_client(client_id=name)
    client.will_set(f"will/{name}", "gone", 1)
    client.on_connect = lambda *_: events.put("connected")
    client.on_publish = lambda *_: events.put("acknowledged")
    client.on_disconnect = lambda *_: events.put("disconnected")

    def expect(wanted: str) -> None:
        event = events.get()
        if event != wanted:
            sys.exit(f"{event}, not {wanted}")

    client.connect("127.0.0.1", int(port), int(keep_alive))
    client.loop_start()
    expect("connected")
    for n in range(int(count)):
        client.publish(f"data/{name}", str(n).ljust(int(size)), 1)
    for _ in range(int(count)):
        expect("acknowledged")
    client.disconnect()
    expect("disconnected")


{"echo": echo, "backlog": backlog, "flood": flood}[sys.argv[1]](*sys.argv[2:])
