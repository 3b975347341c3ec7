"""An OTLP receiver for HTTP and gRPC. It decodes with OpenTelemetry's own messages, and prints
its ports and then each request as a line of JSON."""
import gzip
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import grpc
from google.protobuf.json_format import MessageToDict
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2 as metrics
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2_grpc as metrics_grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as traces
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as traces_grpc

REQUESTS = {"/v1/traces": traces.ExportTraceServiceRequest, "/v1/metrics": metrics.ExportMetricsServiceRequest}
lock = threading.Lock()


def report(request, team):
    size = request.ByteSize()
    request.DiscardUnknownFields()
    with lock:
        line = {"team": team, "unknownBytes": size - request.ByteSize(), **MessageToDict(request)}
        print(json.dumps(line), flush=True)


class Http(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        if self.headers["content-encoding"] == "gzip":
            body = gzip.decompress(body)
        report(REQUESTS[self.path].FromString(body), self.headers["team"])
        self.send_response(200)
        self.end_headers()


class Grpc:
    def __init__(self, response):
        self.response = response

    def Export(self, request, context):
        report(request, dict(context.invocation_metadata()).get("team"))
        return self.response()


server = grpc.server(ThreadPoolExecutor(2))
traces_grpc.add_TraceServiceServicer_to_server(Grpc(traces.ExportTraceServiceResponse), server)
metrics_grpc.add_MetricsServiceServicer_to_server(Grpc(metrics.ExportMetricsServiceResponse), server)
grpc_port = server.add_insecure_port("127.0.0.1:0")
server.start()
http = ThreadingHTTPServer(("127.0.0.1", 0), Http)
print(json.dumps({"grpc": grpc_port, "http/protobuf": http.server_port}), flush=True)
http.serve_forever()
