// A component's `meter`, which records for both the framework and the app's SDK.
import type * as otel from "@opentelemetry/api";
import { sdk } from "./registry.js";

type Factory = Extract<keyof otel.Meter, `create${string}`>;
type Instrument = Partial<otel.Counter & otel.Histogram & otel.Observable>;

/** One instrument of the framework's, and the SDK's instrument of the same name. */
class InstrumentPair {
  constructor(
    readonly own: Instrument,
    readonly sdk: Instrument,
  ) {}

  add(...measurement: Parameters<otel.Counter["add"]>): void {
    this.own.add?.(...measurement);
    this.sdk.add?.(...measurement);
  }

  record(...measurement: Parameters<otel.Histogram["record"]>): void {
    this.own.record?.(...measurement);
    this.sdk.record?.(...measurement);
  }

  addCallback(callback: otel.ObservableCallback): void {
    this.own.addCallback?.(callback);
    this.sdk.addCallback?.(callback);
  }

  removeCallback(callback: otel.ObservableCallback): void {
    this.own.removeCallback?.(callback);
    this.sdk.removeCallback?.(callback);
  }
}

type Side = "own" | "sdk";

function instrumentFor(side: Side, observable: otel.Observable): otel.Observable {
  return observable instanceof InstrumentPair ? (observable[side] as otel.Observable) : observable;
}

/** An instrument also records for the SDK if the app has a meter provider when the instrument is created. */
export function componentMeter(component: string, own: otel.Meter): otel.Meter {
  const sdkMeter = (): otel.Meter | undefined => sdk().metrics?.getMeter(component);
  const factory =
    <F extends Factory>(create: F) =>
    (name: string, options?: otel.MetricOptions) => {
      const [instrument, sdkInstrument] = [own[create](name, options), sdkMeter()?.[create](name, options)];
      return (sdkInstrument ? new InstrumentPair(instrument, sdkInstrument) : instrument) as ReturnType<
        otel.Meter[F]
      >;
    };

  const adapters = new WeakMap<otel.BatchObservableCallback, Record<Side, otel.BatchObservableCallback>>();
  const forwardBatch =
    (method: "addBatchObservableCallback" | "removeBatchObservableCallback") =>
    (callback: otel.BatchObservableCallback, observables: otel.Observable[] = []): void => {
      const adapt =
        (side: Side): otel.BatchObservableCallback =>
        (result) =>
          callback({ observe: (target, ...value) => result.observe(instrumentFor(side, target), ...value) });
      const adapted = adapters.get(callback) ?? { own: adapt("own"), sdk: adapt("sdk") };
      adapters.set(callback, adapted);
      const instruments = (side: Side): otel.Observable[] =>
        observables.map((each) => instrumentFor(side, each));
      own[method](adapted.own, instruments("own"));
      sdkMeter()?.[method](adapted.sdk, instruments("sdk"));
    };

  return {
    createCounter: factory("createCounter"),
    createUpDownCounter: factory("createUpDownCounter"),
    createGauge: factory("createGauge"),
    createHistogram: factory("createHistogram"),
    createObservableCounter: factory("createObservableCounter"),
    createObservableUpDownCounter: factory("createObservableUpDownCounter"),
    createObservableGauge: factory("createObservableGauge"),
    addBatchObservableCallback: forwardBatch("addBatchObservableCallback"),
    removeBatchObservableCallback: forwardBatch("removeBatchObservableCallback"),
  };
}
