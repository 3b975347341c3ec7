// Sentry keeps the user, tags and breadcrumbs in an isolation scope, and makes one for each HTTP request.
// It cannot know where a call from another process begins, so all such calls would share one user.

interface SentryState {
  /** The async context strategy, which `Sentry.withIsolationScope` calls. */
  readonly acs?: { withIsolationScope?<T>(fn: () => T): T };
}

/** Where Sentry 8 and later keep their state, under the version that is in use. */
const globals = globalThis as { __SENTRY__?: { version?: string } & Record<string, SentryState | undefined> };

/** Runs `fn` in a new isolation scope, if the app has started Sentry. */
export function isolateForSentry<T>(fn: () => T): T {
  const carrier = globals.__SENTRY__;
  const strategy = carrier?.[carrier.version ?? ""]?.acs;
  return strategy?.withIsolationScope ? strategy.withIsolationScope(fn) : fn();
}
