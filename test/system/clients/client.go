// Calls test/fixtures/foreign and prints what it saw as JSON, for foreign-clients.test.ts to judge.
// client.py does the same. Usage: client ADDRESS KEYS_FOLDER ECHOES_FILE
package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"strings"
	"time"

	pb "example.com/app/gen/go/probe/v1"
	types "example.com/app/gen/go/types/v1"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/known/timestamppb"
)

type object = map[string]any

var (
	address, keys = os.Args[1], os.Args[2]
	ctx           = withToken("open-sesame")
	conn          = connect(true)
	probe         = pb.NewProbeServiceClient(conn)
	table         = types.NewTableServiceClient(conn)
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func withToken(token string) context.Context {
	return metadata.AppendToOutgoingContext(context.Background(), "authorization", "Bearer "+token)
}

func connect(certificate bool) *grpc.ClientConn {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AppendCertsFromPEM(must(os.ReadFile(keys + "/server.crt")))
	if certificate {
		config.Certificates = []tls.Certificate{must(tls.LoadX509KeyPair(keys+"/client.crt", keys+"/client.key"))}
	}
	return must(grpc.NewClient(address, grpc.WithTransportCredentials(credentials.NewTLS(config))))
}

func statusOf(_ any, err error) object {
	return object{"code": int(status.Code(err)), "message": status.Convert(err).Message()}
}

// Both messages go through this language's own parser and serializer, which keep no unknown field.
func echo(path string, bytes []byte) object {
	name := protoreflect.FullName(strings.ReplaceAll(path[1:], "/", "."))
	method := must(protoregistry.GlobalFiles.FindDescriptorByName(name)).(protoreflect.MethodDescriptor)
	parse := func(kind protoreflect.MessageDescriptor, bytes []byte) proto.Message {
		message := must(protoregistry.GlobalTypes.FindMessageByName(kind.FullName())).New().Interface()
		check(proto.UnmarshalOptions{DiscardUnknown: true}.Unmarshal(bytes, message))
		return message
	}
	response := parse(method.Output(), nil)
	if err := conn.Invoke(ctx, path, parse(method.Input(), bytes), response); err != nil {
		return statusOf(nil, err)
	}
	known := parse(method.Output(), must(proto.Marshal(response)))
	return object{"code": 0, "response": must(proto.Marshal(known))}
}

func echoes() (seen []object) {
	var cases []struct {
		Path    string
		Request []byte
	}
	check(json.Unmarshal(must(os.ReadFile(os.Args[3])), &cases))
	for _, each := range cases {
		seen = append(seen, echo(each.Path, each.Request))
	}
	return seen
}

func describe(change func(*pb.Parcel)) (*pb.ProbeServiceDescribeResponse, error) {
	parcel := &pb.Parcel{
		Id:      math.MaxInt64,
		SentAt:  timestamppb.New(time.Date(1969, 7, 20, 20, 17, 40, 0, time.UTC)),
		Speed:   pb.ParcelSpeed_PARCEL_SPEED_NEXT_DAY,
		To:      &pb.ParcelTo{City: "Zürich"},
		Payment: &pb.ParcelPayment{Value: &pb.ParcelPayment_Card{Card: &pb.ParcelPaymentCard{LastFour: "4242"}}},
		Floor:   proto.Int32(0),
		Label:   []byte{0, 255},
		Weights: map[string]float64{"box": 1.5},
	}
	change(parcel)
	return probe.Describe(ctx, &pb.ProbeServiceDescribeRequest{Parcel: parcel})
}

func values() object {
	sample := must(probe.Sample(ctx, &pb.ProbeServiceSampleRequest{})).Result
	field99 := []byte{0x98, 0x06, 0x01}
	return object{
		"sent":             must(describe(func(*pb.Parcel) {})).Result,
		"withUnknownField": must(describe(func(p *pb.Parcel) { p.ProtoReflect().SetUnknown(field99) })).Result,
		"withOmissions":    must(describe(func(p *pb.Parcel) { p.Id, p.Floor, p.Label, p.Weights = 0, nil, nil, nil })).Result,
		"received": object{
			"id":       fmt.Sprint(sample.Id),
			"sentAtMs": sample.SentAt.AsTime().UnixMilli(),
			"slow":     sample.Speed == pb.ParcelSpeed_PARCEL_SPEED_SLOW,
			"city":     sample.To.City,
			"cash":     sample.Payment.GetCash() != nil,
			"hasFloor": sample.Floor != nil,
			"label":    hex.EncodeToString(sample.Label),
			"weights":  sample.Weights,
		},
	}
}

func refusals() object {
	truncated := &pb.ProbeServiceDescribeRequest{}
	truncated.ProtoReflect().SetUnknown([]byte{0x0a, 0x05, 0x08})
	return object{
		"unknownEnum":     statusOf(describe(func(p *pb.Parcel) { p.Speed = 99 })),
		"unspecifiedEnum": statusOf(describe(func(p *pb.Parcel) { p.Speed = 0 })),
		"unsetOneof":      statusOf(describe(func(p *pb.Parcel) { p.Payment.Value = nil })),
		"missingMessage":  statusOf(describe(func(p *pb.Parcel) { p.To = nil })),
		"truncated":       statusOf(probe.Describe(ctx, truncated)),
		"unexposed":       statusOf(pb.NewHiddenServiceClient(conn).Metadata(ctx, &pb.HiddenServiceMetadataRequest{})),
	}
}

func failure(how string) object {
	_, err := probe.Fail(ctx, &pb.ProbeServiceFailRequest{How: how})
	seen := statusOf(nil, err)
	for _, detail := range status.Convert(err).Details() {
		switch detail := detail.(type) {
		case *pb.Overdrawn:
			seen["balance"], seen["sinceMs"] = detail.Balance, detail.Since.AsTime().UnixMilli()
		case *errdetails.ErrorInfo:
			seen["reason"], seen["info"] = detail.Reason, detail.Metadata
		}
	}
	return seen
}

func count(upTo int32, thenFail bool) object {
	stream := must(probe.Count(ctx, &pb.ProbeServiceCountRequest{UpTo: upTo, ThenFail: thenFail}))
	var numbers []int32
	reply, err := stream.Recv()
	for ; err == nil; reply, err = stream.Recv() {
		numbers = append(numbers, reply.Result)
	}
	if err == io.EOF {
		err = nil
	}
	seen := statusOf(nil, err)
	seen["numbers"] = numbers
	return seen
}

func streams() object {
	add := func(numbers ...int32) int32 {
		stream := must(probe.Sum(ctx))
		for _, number := range numbers {
			check(stream.Send(&pb.ProbeServiceSumRequest{Numbers: number}))
		}
		return must(stream.CloseAndRecv()).Result
	}

	// Each request is sent only once the reply to the one before it has come.
	both := must(table.Stream(ctx))
	check(both.Send(&types.TableServiceStreamRequest{Prefix: "#"}))
	var pingPong []string
	for _, number := range []float64{0, 1.5} {
		check(both.Send(&types.TableServiceStreamRequest{Values: &number}))
		pingPong = append(pingPong, must(both.Recv()).Result)
	}
	check(both.CloseSend())
	if reply, err := both.Recv(); err != io.EOF {
		pingPong = append(pingPong, must(reply, err).Result)
	}
	return object{
		"server":      count(3, false),
		"failing":     count(2, true),
		"client":      add(5, 0, -2),
		"emptyClient": add(),
		"pingPong":    pingPong,
	}
}

func parameters() object {
	must(table.Nothing(ctx, &types.TableServiceNothingRequest{}))
	var optional []string
	for _, value := range must(table.Optional(ctx, &types.TableServiceOptionalRequest{Rest: []string{"a", "b"}})).Result {
		optional = append(optional, value.GetStringValue())
	}
	request := &types.TableServiceDestructuredRequest{
		User:   &types.User{Id: "7"},
		Values: &types.TableDestructuredValues{Item1: 1, Item2: 2},
	}
	return object{"optional": optional, "destructured": must(table.Destructured(ctx, request)).Result}
}

func ending() string {
	return must(probe.Ending(ctx, &pb.ProbeServiceEndingRequest{})).Result
}

func deadlines() object {
	long, cancel := context.WithTimeout(ctx, 600*time.Second)
	defer cancel()
	seen := object{"secondsLeft": must(probe.SecondsLeft(long, &pb.ProbeServiceSecondsLeftRequest{})).Result}
	// On a busy machine, a short deadline can pass before the method starts.
	for _, timeout := range []time.Duration{250 * time.Millisecond, 2 * time.Second, 16 * time.Second} {
		short, cancel := context.WithTimeout(ctx, timeout)
		seen["code"] = statusOf(probe.Hang(short, &pb.ProbeServiceHangRequest{}))["code"]
		cancel()
		if seen["ending"] = ending(); seen["ending"] != "" {
			break
		}
	}
	return seen
}

func cancellation() object {
	cancellable, cancel := context.WithCancel(ctx)
	first := must(must(probe.GreetAndHang(cancellable, &pb.ProbeServiceGreetAndHangRequest{})).Recv()).Result
	cancel()
	return object{"first": first, "ending": ending()}
}

func withMetadata() object {
	var header, trailer metadata.MD
	sent := metadata.AppendToOutgoingContext(ctx, "tenant", "acme", "key-bin", "\x00\xff", "cookie", "secret")
	reply := must(probe.Metadata(sent, &pb.ProbeServiceMetadataRequest{}, grpc.Header(&header), grpc.Trailer(&trailer)))
	return object{
		"arrived": reply.Result,
		"header":  header["served-by"][0],
		"trailer": hex.EncodeToString([]byte(trailer["digest-bin"][0])),
	}
}

func strangers() object {
	code := func(ctx context.Context, other *grpc.ClientConn) any {
		defer other.Close()
		return statusOf(pb.NewProbeServiceClient(other).Sample(ctx, &pb.ProbeServiceSampleRequest{}))["code"]
	}
	return object{
		"plaintext":     code(ctx, must(grpc.NewClient(address, grpc.WithTransportCredentials(insecure.NewCredentials())))),
		"noCertificate": code(ctx, connect(false)),
		"wrongToken":    code(withToken("guess"), connect(true)),
	}
}

func main() {
	check(json.NewEncoder(os.Stdout).Encode(object{
		"echoes":       echoes(),
		"errors":       object{"listed": failure("listed"), "bug": failure("bug"), "huge": failure("huge")},
		"values":       values(),
		"refusals":     refusals(),
		"streams":      streams(),
		"parameters":   parameters(),
		"deadlines":    deadlines(),
		"cancellation": cancellation(),
		"metadata":     withMetadata(),
		"strangers":    strangers(),
	}))
}
