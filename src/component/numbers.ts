// The brand is optional so that any number is assignable. It has to exist, because the checker
// erases a plain alias of `number` and the generator would never see it.

/** A `number` that is sent as a protobuf `int32`. Any value but a 32-bit integer throws. */
export type Int32 = number & { readonly "~protobuf"?: "int32" };

/** A `number` that is sent as a protobuf `uint32`. Any value but an unsigned 32-bit integer throws. */
export type Uint32 = number & { readonly "~protobuf"?: "uint32" };

/** A `number` that is sent as a protobuf `float`, and so is rounded as by `Math.fround`. */
export type Float32 = number & { readonly "~protobuf"?: "float" };
