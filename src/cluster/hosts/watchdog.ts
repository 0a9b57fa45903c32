import type { EventEmitter } from 'node:events';
import createDebug from 'debug';
import { backgroundTimer, now } from '../../base/clock.js';
import type { Host } from './host.js';

const debug = createDebug('spillway:cluster');

// In milliseconds.
const TICK = 5;
/** How long a host may be quiet with a read in flight, beyond its round trip, before it is asked. */
const QUIET = 30;
/** How long it then has to answer, beyond twice its round trip. */
const GRACE = 30;
const REVIEW_INTERVAL = 50;

/** The hedges that each read earns. Time earns one a second, for an application that reads little. */
const SHARE = 0.02;

/**
 * Looks after the reads that replicas are running. A slow query is no reason to act; a quiet host that is also slow to
 * answer a trivial question is. It runs only while there are such reads.
 */
export class Watchdog<C extends EventEmitter> {
  /** The reads that replicas have been sent. */
  reads = 0;
  #timer: NodeJS.Timeout | undefined;
  #tickedAt = 0;
  #reviewedAt = 0;
  #budget: number;
  #earned = { reads: 0, at: now() };
  /** For each host that is being asked: when it was last heard, and how long it has had since. */
  readonly #asked = new Map<Host<C>, { heardAt: number; waited: number }>();

  /** `burst` is the most hedges that can be saved up. `review` weighs the latencies again. */
  constructor(
    private readonly hosts: () => ReadonlyArray<Host<C>>,
    private readonly burst: number,
    private readonly review: () => void,
  ) {
    this.#budget = burst;
  }

  watch(): void {
    if (this.#timer !== undefined) return;
    this.#tickedAt = now();
    this.#timer = backgroundTimer(this.#tick, TICK);
  }

  readonly #tick = (): void => {
    const time = now();
    // Time in which the event loop was blocked is no evidence.
    const step = Math.min(time - this.#tickedAt, 1.5 * TICK);
    this.#tickedAt = time;
    let watching = false;
    for (const host of this.hosts()) {
      const waits = [...host.delays].map(({ since }) => since);
      for (const { read, sentAt } of host.connections) if (read !== undefined) waits.push(sentAt);
      watching ||= waits.length > 0;
      // The longer a read has run on a host that answers, the less often the host is asked.
      const isOverdue = (since: number): boolean =>
        time - Math.max(since, host.heardAt) > Math.max(QUIET + host.latency.usual, (time - since) / 2);
      if (waits.some(isOverdue)) this.#press(host, step);
      else this.#asked.delete(host);
    }
    if (time - this.#reviewedAt >= REVIEW_INTERVAL) {
      this.#reviewedAt = time;
      this.review();
    }
    this.#timer = watching ? backgroundTimer(this.#tick, TICK) : undefined;
  };

  #press(host: Host<C>, step: number): void {
    const asked = this.#asked.get(host);
    if (asked?.heardAt !== host.heardAt) {
      this.#asked.set(host, { heardAt: host.heardAt, waited: 0 });
      return host.checker.ping();
    }
    asked.waited += step;
    if (asked.waited < GRACE + 2 * host.latency.usual) return;
    if (!host.suspect)
      debug('%s is suspect: it has not answered for %d ms', host.name, Math.round(now() - host.heardAt));
    // The question that it has left open counts as a failed check.
    host.failures ||= 1;
    host.distrust();
    this.#earn();
    for (const connection of [...host.connections]) {
      // Once the checks agree, it is no guess any more.
      if (this.#budget < 1 && !host.silent) return;
      if (connection.read?.hedge(host) !== true) continue;
      debug('%s: hedging a read', host.name);
      connection.read = undefined;
      host.hedges++;
      this.#budget = Math.max(0, this.#budget - 1);
    }
  }

  #earn(): void {
    const { reads, at } = this.#earned;
    this.#earned = { reads: this.reads, at: now() };
    this.#budget = Math.min(this.burst, this.#budget + (this.reads - reads) * SHARE + (this.#earned.at - at) / 1000);
  }
}
