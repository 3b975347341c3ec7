// Prints the happy reviews. Usage: go run . ADDRESS
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	reviewsv1 "example.com/app/gen/reviews/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: go run . ADDRESS")
	}
	if err := printHappy(os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

func printHappy(address string) error {
	conn, err := grpc.NewClient(address, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return err
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()

	request := &reviewsv1.ReviewsServiceListRequest{Mood: reviewsv1.Mood_MOOD_HAPPY.Enum()}
	stream, err := reviewsv1.NewReviewsServiceClient(conn).List(ctx, request)
	if err != nil {
		return err
	}
	for {
		reply, err := stream.Recv()
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return err
		}
		fmt.Printf("%s  %s\n", reply.Result.PostedAt.AsTime().Format(time.DateOnly), reply.Result.Text)
	}
}
