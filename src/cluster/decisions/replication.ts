import type { Observation } from '../driver.js';
import { covers, progressOf, type Position } from './position.js';

/** What is known of a replica's place in the log. */
export interface Follower {
  readonly observation: Observation | undefined;
  readonly observedAt: number;
  readonly position: Position | undefined;
  readonly positionAt: number;
}

/** What the checks have shown of a replica whose timeline is in doubt. */
interface Track {
  readonly verdict: 'follows' | 'diverged' | undefined;
  readonly progress: bigint;
  /** How well it has kept step with the primary: 1 for each advance that was level with it, 2 if to the byte. */
  readonly steps: number;
}

/** A replica that replays what a former primary left behind advances too, but it does not keep step for this long. */
const PROOF = 3;

/**
 * Measures replicas against the primary's own past: a replica is as far behind as the oldest position of the
 * primary that it lacks. So an idle primary makes none look late, a stopped stream shows, and no clocks are compared.
 */
export class Replication {
  /** The positions that the primary was seen at, each with when it first was; oldest first. */
  #marks: Array<{ position: Position; at: number }> = [];
  #start: bigint | undefined;
  #timeline = 0;
  /** For replicas that name an earlier timeline than the primary's, as they do for minutes after joining it. */
  #tracks = new WeakMap<Follower, Track>();

  /** `maxLag` is in milliseconds. */
  constructor(private readonly maxLag: number) {}

  /** Positions of different primaries cannot be compared. */
  reset(): void {
    this.#marks = [];
    this.#start = undefined;
    this.#timeline = 0;
    this.#tracks = new WeakMap();
  }

  /** Records the check that the primary has just passed. */
  mark(primary: Follower, others: Iterable<Follower>): void {
    const { position, timeline } = primary.observation!;
    if (position === undefined) return;
    const marks = this.#marks;
    const at = primary.positionAt;
    const last = marks.at(-1)?.position;
    const previous = progressOf(last ?? position);
    if (last === undefined || !covers(last, position) || !covers(position, last)) marks.push({ position, at });
    while (marks.length > 2 && marks[1]!.at < at - 2 * this.maxLag) marks.shift();
    this.#start ??= progressOf(position);
    this.#timeline = timeline;
    for (const host of others) {
      if (this.#isInDoubt(host) && host.positionAt <= primary.observedAt)
        this.#track(host, previous, progressOf(position));
    }
  }

  /** What a host has replayed, on the primary's timeline if it is known to follow that. */
  positionOf(host: Follower): Position | undefined {
    const { position } = host;
    if (position === undefined || !this.#isInDoubt(host)) return position;
    const verdict = this.#tracks.get(host)?.verdict;
    if (verdict !== 'follows') return verdict === undefined ? position : undefined;
    const author = String(this.#timeline);
    return new Map([...position].map(([stream, { sequence }]) => [stream, { sequence, author }]));
  }

  /** As `positionOf`, for a read that must not miss a write. That takes more than a likelihood. */
  provenPositionOf(host: Follower): Position | undefined {
    const track = this.#isInDoubt(host) ? this.#tracks.get(host) : undefined;
    return track?.verdict === 'follows' && track.steps < PROOF ? host.position : this.positionOf(host);
  }

  /** The milliseconds by which a replica was behind at its last check. `undefined` if there is no telling. */
  lagOf(host: Follower): number | undefined {
    const marks = this.#marks;
    const { backlog, age } = host.observation!;
    if (marks.length === 0 || host.position === undefined) return backlog;
    if (this.#isInDoubt(host) && this.#tracks.get(host)?.verdict !== 'follows') return Infinity;
    const position = this.positionOf(host)!;
    let lacked = marks.length;
    while (lacked > 0 && !covers(position, marks[lacked - 1]!.position)) lacked--;
    const measured = lacked === marks.length ? 0 : Math.max(0, host.observedAt - marks[lacked]!.at);
    // Behind everything on record, its own word is all there is for the time before.
    return lacked > 0 ? measured : Math.max(measured, age ?? (measured > this.maxLag ? 0 : Infinity));
  }

  #isInDoubt({ observation, position }: Follower): boolean {
    return position !== undefined && observation!.timeline > 0 && observation!.timeline < this.#timeline;
  }

  /** One that was ahead of the primary is on another timeline. One that keeps step with it is on its own. */
  #track(host: Follower, previous: bigint, primary: bigint): void {
    const progress = progressOf(host.position);
    const before = this.#tracks.get(host);
    // It has gone back only if it was rebuilt.
    let { verdict, steps = 0 } = before !== undefined && progress >= before.progress ? before : ({} as Partial<Track>);
    const advanced = before !== undefined && progress > before.progress && progress >= this.#start!;
    if (progress > primary) verdict = 'diverged';
    else if (advanced || this.#marks.some((mark) => progressOf(mark.position) === progress)) verdict ??= 'follows';
    if (steps < PROOF && (progress !== before?.progress || steps === 0)) {
      steps = progress < previous ? 0 : steps + (progress === previous || progress === primary ? 2 : 1);
    }
    this.#tracks.set(host, { verdict, progress, steps });
  }
}
