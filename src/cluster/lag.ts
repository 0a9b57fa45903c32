import type { Observation } from './driver.js';

/**
 * Measures replicas against the primary's own past: a replica is as far behind as the oldest position of the
 * primary that it lacks. So an idle primary makes none look late, a stopped stream shows, and no clocks are compared.
 */
export class LagMeter {
  /** The positions that the primary was seen at, each with when it first was; oldest first. */
  #marks: Array<{ position: bigint; at: number }> = [];

  /** `span` is how many milliseconds of the past matter. */
  constructor(private readonly span: number) {}

  /** Positions of different primaries cannot be compared. */
  reset(): void {
    this.#marks = [];
  }

  mark(position: bigint | undefined, at: number): void {
    const marks = this.#marks;
    if (position === undefined || position === marks.at(-1)?.position) return;
    marks.push({ position, at });
    while (marks.length > 1 && marks[1]!.at < at - 2 * this.span) marks.shift();
  }

  /** The milliseconds by which a replica was behind when it was observed, at the time `at`. */
  lag({ position, backlog }: Observation, at: number): number {
    if (position === undefined) return backlog;
    const index = this.#marks.findIndex((mark) => mark.position > position);
    const measured = index === -1 ? 0 : Math.max(0, at - this.#marks[index]!.at);
    // Behind everything on record, or with no record, its own word is all there is for the time before.
    return (index === 0 || this.#marks.length === 0) && backlog < Infinity ? Math.max(measured, backlog) : measured;
  }
}
