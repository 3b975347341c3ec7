"""Calls hello.Reverser over gRPC. Usage: client.py TEXT [ADDRESS]"""

import sys

import grpc
from hello.v1 import hello_pb2, hello_pb2_grpc


def main(text: str = "Weaver", address: str = "localhost:12346") -> None:
    with grpc.insecure_channel(address) as channel:
        reverser = hello_pb2_grpc.ReverserServiceStub(channel)
        reply = reverser.Reverse(hello_pb2.ReverserServiceReverseRequest(text=text), timeout=10)
        print(reply.result)


if __name__ == "__main__":
    main(*sys.argv[1:])
