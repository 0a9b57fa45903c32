/** How far one stream of transactions has got, and who wrote the last: a timeline, or a server. */
export interface Point {
  readonly sequence: bigint;
  readonly author: string;
}

/** A place in the replication log. PostgreSQL has one stream, MariaDB one for each domain, MySQL one for each source. */
export type Position = ReadonlyMap<string, Point>;

/** Whether a server at `have` is sure to hold all that one at `want` holds. Sequences compare only under one author. */
export function covers(have: Position, want: Position): boolean {
  for (const [stream, { sequence, author }] of want) {
    const point = have.get(stream);
    if (point === undefined || point.author !== author || point.sequence < sequence) return false;
  }
  return true;
}

/** A number that grows with every transaction. */
export function progressOf(position: Position | undefined): bigint {
  let sum = 0n;
  for (const { sequence } of position?.values() ?? []) sum += sequence;
  return sum;
}
