"""An ordinary gRPC server, which knows nothing of weaver-ts. Usage: sentiment_server.py ADDRESS"""

import re
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
from sentiment.v1 import sentiment_pb2, sentiment_pb2_grpc

WEIGHTS = {"good": 1, "great": 1, "love": 1, "bad": -1, "broke": -1, "awful": -1}


class Sentiment(sentiment_pb2_grpc.SentimentServiceServicer):
    def Score(self, request, context):
        words = re.findall(r"\w+", request.text.lower())
        if not words:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the text has no words")
        weights = [WEIGHTS[word] for word in words if word in WEIGHTS]
        return sentiment_pb2.ScoreResponse(score=sum(weights) / max(len(weights), 1))


def main(address: str) -> None:
    server = grpc.server(ThreadPoolExecutor())
    sentiment_pb2_grpc.add_SentimentServiceServicer_to_server(Sentiment(), server)
    server.add_insecure_port(address)
    server.start()
    print(f"scoring at {address}", flush=True)
    server.wait_for_termination()


if __name__ == "__main__":
    main(*sys.argv[1:])
