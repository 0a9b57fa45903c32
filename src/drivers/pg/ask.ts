import type { Client, QueryArrayConfig, QueryArrayResult } from 'pg';

/** The application's type parsers must not touch these answers. */
const AS_TEXT = { rowMode: 'array', types: { getTypeParser: () => String } };

/** A method of the client's class as it was before any instrumentation wrapped it. */
export function untraced<Name extends 'query' | 'connect'>(client: Client, name: Name): Client[Name] {
  let method = Object.getPrototypeOf(client)[name];
  while (typeof method.__original === 'function') method = method.__original;
  return method.bind(client);
}

/** Asks a question of the cluster's own, which makes no span. Gives the rows as text. */
export function ask(client: Client, text: string): Promise<Array<Array<string | null>>> {
  return new Promise((resolve, reject) => {
    const config = { text, ...AS_TEXT } as QueryArrayConfig;
    untraced(client, 'query')(config, (error: Error | null, result: QueryArrayResult) =>
      error ? reject(error) : resolve(result.rows),
    );
  });
}

export function codeOf(error: unknown): string {
  return String((error as { code?: unknown } | undefined)?.code ?? '');
}

/** Reads a log position such as `1/3C00F8`. The server takes far longer to make a number of it. */
export function readLsn(text: string): bigint {
  const [high, low] = text.split('/');
  return BigInt(`0x${high}${low!.padStart(8, '0')}`);
}
