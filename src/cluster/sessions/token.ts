import type { Point, Position } from '../decisions/position.js';

// Format 1 is `1`, and then for each stream `.stream-author-sequence`, with the sequence in base 36.
const VERSION = '1';
const LONGEST = 512;
const POINT = /^(\w{1,32})-(\w{1,32})-([\da-z]{1,16})$/;

/** Stands for writes whose position could not be found. */
const UNKNOWN = `${VERSION}.unknown`;

/** An empty `position` is that of a session with nothing to see; `undefined` is one that is not known. */
export function formatToken(position: Position | undefined): string {
  if (position === undefined) return UNKNOWN;
  const points = [...position].map(([stream, { author, sequence }]) => `${stream}-${author}-${sequence.toString(36)}`);
  const token = [VERSION, ...points].join('.');
  return token.length <= LONGEST && points.every((point) => POINT.test(point)) ? token : UNKNOWN;
}

/** Takes anything, since tokens come from untrusted clients. `undefined` if it names no position. */
export function parseToken(token: unknown): Position | undefined {
  if (typeof token !== 'string' || token.length > LONGEST) return undefined;
  const [version, ...points] = token.split('.');
  if (version !== VERSION) return undefined;
  const position = new Map<string, Point>();
  for (const point of points) {
    const [, stream, author = '', digits = ''] = POINT.exec(point) ?? [];
    if (stream === undefined || position.has(stream)) return undefined;
    const sequence = [...digits].reduce((sum, digit) => sum * 36n + BigInt(parseInt(digit, 36)), 0n);
    position.set(stream, { author, sequence });
  }
  return position;
}
