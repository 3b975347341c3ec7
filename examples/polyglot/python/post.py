"""Posts reviews. Usage: post.py ADDRESS TEXT..."""

import sys

import grpc
from grpc_status import rpc_status
from reviews.v1 import reviews_pb2, reviews_pb2_grpc


def explain(error: grpc.RpcError) -> str:
    """An error class that the component lists arrives as a message among the status's details."""
    status = rpc_status.from_call(error)
    too_short = reviews_pb2.TooShort()
    if status and any(detail.Unpack(too_short) for detail in status.details):
        return f"write at least {too_short.min_length} characters"
    return f"{error.code().name}: {error.details()}"


def main(address: str, *texts: str) -> None:
    with grpc.insecure_channel(address) as channel:
        reviews = reviews_pb2_grpc.ReviewsServiceStub(channel)
        for text in texts:
            try:
                reply = reviews.Post(reviews_pb2.ReviewsServicePostRequest(text=text), timeout=10)
                print(reviews_pb2.Mood.Name(reply.result.mood))
            except grpc.RpcError as error:
                print(explain(error))


if __name__ == "__main__":
    main(*sys.argv[1:])
