"""Print a daemon's packets with nothing but pyzmq: python subscriber.py [ENDPOINT]"""

import json
import sys

import zmq

socket = zmq.Context().socket(zmq.SUB)
socket.subscribe("data/")  # "data/7/" would be user 7 alone
socket.subscribe("status/")
socket.connect(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5556")

received = 0
while True:
    topic, header, *payload = socket.recv_multipart()
    message = json.loads(header)
    if message["type"] == "data":
        received += 1
        print(f"user {message['user']} packet {message['sequence']}: {payload[0][:8].hex()}...")
    elif message["state"] == "ended":
        sent = sum(count for name, count in message["sent"].items() if name.startswith("data/"))
        print(f"received {received} of {sent} packets")
        break
