import { component, external, type Int32, StatusError } from "weaver-ts";
import { SentimentService } from "./gen/sentiment/v1/sentiment_pb.js";

export type Mood = "unhappy" | "neutral" | "happy";

export interface Review {
  text: string;
  mood: Mood;
  postedAt: Date;
}

export class TooShort extends StatusError {
  constructor(readonly minLength: Int32) {
    super("INVALID_ARGUMENT", "the review is too short");
  }
}

const MIN_LENGTH = 10;
const KEPT_REVIEWS = 1000;

/** The Python service. Its address is in weaver.toml. */
export const Sentiment = external(SentimentService);

/** Keeps the latest reviews, in memory. */
export const Reviews = component({
  name: "reviews.Reviews",
  refs: { sentiment: Sentiment },
  errors: [TooShort],
  create({ refs }) {
    const reviews: Review[] = [];
    return {
      /** Stores a review, and returns it with its mood. */
      async post(text: string): Promise<Review> {
        if (text.length < MIN_LENGTH) throw new TooShort(MIN_LENGTH);
        const { score } = await refs.sentiment.score({ text });
        const mood = score > 0 ? "happy" : score < 0 ? "unhappy" : "neutral";
        const review: Review = { text, mood, postedAt: new Date() };
        if (reviews.unshift(review) > KEPT_REVIEWS) reviews.pop();
        return review;
      },

      /**
       * Streams the reviews, newest first.
       * @param mood Only those in this mood.
       */
      async *list(mood?: Mood): AsyncIterable<Review> {
        yield* reviews.filter((review) => mood === undefined || review.mood === mood);
      },
    };
  },
});
