import type { Client, QueryConfig, Submittable } from 'pg';
import type { Answer, Borrower, Statement } from '../../cluster/internal.js';

type AnyQuery = (...args: unknown[]) => unknown;
type Config = QueryConfig & { callback?: Answer; query_timeout?: number };

/** The `query` of the client's class, past the one that `intercept` gives the client itself. */
export function sendQuery(client: Client, ...args: unknown[]): unknown {
  // Instrumentation looks for the callback in the last argument.
  while (args.length > 1 && args.at(-1) === undefined) args.pop();
  return (Object.getPrototypeOf(client).query as AnyQuery).apply(client, args);
}

export function isSubmittable(query: unknown): query is Submittable {
  return typeof (query as Submittable | undefined)?.submit === 'function';
}

/** A query whose result comes whole. A callback inside its config is left out. */
export class PlainStatement implements Statement<Client> {
  readonly text: string;
  readonly values: unknown;

  constructor(
    private readonly query: unknown,
    private readonly given: unknown,
    /** The client that it was given to, whose type parsers go with it. */
    private readonly origin?: Client,
  ) {
    const config = query as Config | undefined;
    this.text = typeof query === 'string' ? query : String(config?.text ?? '');
    this.values = given ?? config?.values;
  }

  send(client: Client, answer: Answer): void {
    const { query, origin = client } = this;
    // Older versions of pg write the callback into the config. Its fields may be getters of a class.
    let config = typeof query === 'object' && query !== null ? copyOf(query) : query;
    if (origin !== client && !(query as Config).types)
      config = Object.assign(typeof config === 'string' ? { text: config } : config!, { types: origin });
    // pg calls back before it has marked itself ready.
    sendQuery(client, config, this.given, (error: unknown, result: unknown) => process.nextTick(answer, error, result));
  }
}

function copyOf(config: object): object {
  const fields = Object.getOwnPropertyDescriptors(config);
  delete fields.callback;
  return Object.create(Object.getPrototypeOf(config), fields);
}

/** The promise that pg would give for a call, with a stack that leads to the caller. */
export function promiseOf(start: (answer: Answer) => void): Promise<unknown> {
  return new Promise((resolve, reject) => start((error, result) => (error ? reject(error) : resolve(result)))).catch(
    (error: unknown) => {
      if (error instanceof Error && Object.isExtensible(error)) Error.captureStackTrace(error);
      throw error;
    },
  );
}

/** A cursor, a stream or a `pg.Query`. It tells its own caller of its end, unless it could not be sent. */
function submitStream(borrower: Borrower<Client>, query: Submittable, rest: unknown[], origin?: Client): void {
  const { text, cursor } = query as { text?: unknown; cursor?: { text?: unknown } };
  const handlers = query as unknown as Record<'handleError' | 'handleReadyForQuery', AnyQuery> & { callback?: unknown };
  let sent = false;
  const send = (client: Client, answer: Answer): void => {
    for (const name of ['handleError', 'handleReadyForQuery'] as const) {
      const handle = handlers[name];
      handlers[name] = (...args) => {
        process.nextTick(answer, name === 'handleError' ? args[0] : null);
        return handle.apply(query, args);
      };
    }
    const { _result: result } = query as { _result?: { _types?: unknown } };
    if (result && origin && origin !== client) result._types ??= origin;
    sendQuery(client, query, ...rest);
    sent = true;
  };
  borrower.submit({ text: String(text ?? cursor?.text ?? ''), streams: true, send }, (error) => {
    if (sent || !error) return;
    handlers.callback ??= rest.find((each) => typeof each === 'function');
    handlers.handleError(error, {});
  });
}

/** `client.query`, in all its forms, by way of a borrower. */
export function submitQuery(
  borrower: Borrower<Client>,
  query: unknown,
  values: unknown,
  callback: unknown,
  origin?: Client,
): unknown {
  if (query === null || query === undefined) throw new TypeError('Client was passed a null or undefined query');
  if (isSubmittable(query)) {
    submitStream(borrower, query, [values, callback], origin);
    return query;
  }
  const done = callback ?? (typeof values === 'function' ? values : (query as Config).callback);
  const statement = new PlainStatement(query, typeof values === 'function' ? undefined : values, origin);
  if (!done) return promiseOf((answer) => borrower.submit(statement, answer));
  if (typeof done !== 'function') throw new TypeError('callback is not a function');
  return borrower.submit(statement, done as Answer);
}
