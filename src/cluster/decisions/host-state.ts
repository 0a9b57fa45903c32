import type { Fault, Observation } from '../driver.js';
import { nameOf, type HostAddress } from '../config/host-list.js';
import { Latency } from './latency.js';
import type { Position } from './position.js';

/** The settings that turn checks into `up` and `down`. */
export interface HealthPolicy {
  readonly checkTimeout: number;
  readonly fall: number;
  readonly rise: number;
}

/** A login that failed. */
export interface Refusal {
  readonly error: Error;
  readonly fault: Fault;
  /** When it reached the server, and when it was over. */
  readonly askedAt: number;
  readonly at: number;
}

/**
 * What is known of one host, with no socket or timer. Three facts are kept apart: whether it answers, whether it
 * takes logins, and its role. Times are those of `now()`.
 */
export class HostState {
  readonly name: string;
  readonly latency = new Latency();

  /** What it said at its last passed check, and when that was asked. */
  observation: Observation | undefined;
  observedAt = -Infinity;
  /** Whether that was since the cluster last slept. */
  current = false;
  /** When it was first seen writable, since it was last seen otherwise. */
  writableSince = Infinity;
  /** The newest position that it has given, and when that arrived. */
  position: Position | undefined;
  positionAt = -Infinity;

  /** When it last showed life: an answer on any connection, or a completed login. */
  heardAt = -Infinity;
  /** Whether it has ever accepted a socket. */
  reached = false;
  /** It has shown no life for longer than slowness explains, though it was being asked. */
  silent = false;
  /** It answers, and says that it will run nothing. */
  unfit = false;
  /** Its last answer to a check came late. */
  slow = false;
  /** Something suggests that it has failed, and the check that will tell is not over. */
  suspect = false;
  /** A connection that has been quiet since this time must be tried before it is lent. */
  doubtedAt = -Infinity;
  /** When it last told a session that another had crashed. */
  crashedAt = -Infinity;

  /** Why its last login failed; `undefined` if that succeeded. */
  refusal: Refusal | undefined;
  /** When its first login since the cluster last slept was complete. */
  firstLoginAt: number | undefined;
  /** How many connections the pools have to it. */
  open = 0;

  /** Why its last check failed; `undefined` if that passed. */
  failure: Error | undefined;
  lastError: Error | undefined;
  /** The checks in a row that have failed with no sign of life. */
  failures = 0;
  down = false;
  /** When it went up or down, by the calendar. */
  since = Date.now();
  #passes = 0;
  /** After a silence it stays down for as long as that took to notice, so that a host that comes and goes is not tried. */
  #downUntil = -Infinity;

  constructor(
    public address: HostAddress,
    private readonly policy: HealthPolicy,
  ) {
    this.name = nameOf(address);
  }

  get up(): boolean {
    return !this.down && this.observation !== undefined;
  }

  /** Whether a caller could be served there. Only this denies a host its callers; the rest steers them. */
  get available(): boolean {
    if (!this.current || this.silent || this.unfit) return false;
    return !this.down || this.failure === undefined || this.open > 0;
  }

  /** 0 if all is well, 1 if it is slow or has just come back, 2 if it may have failed. */
  get trouble(): 0 | 1 | 2 {
    if (this.suspect || this.failures > 0) return 2;
    return this.slow || this.down || this.failure !== undefined ? 1 : 0;
  }

  /** How many milliseconds a trivial question may take before its connection is given up. */
  get patience(): number {
    return Math.max(this.policy.checkTimeout || 1000, this.latency.patience);
  }

  /** A check has been answered. Tells whether that brings it up, which one does if it is `needed`. */
  pass(observation: Observation, askedAt: number, time: number, needed: boolean): boolean {
    const proven = ++this.#passes >= this.policy.rise && time >= this.#downUntil;
    const rises = this.down && (proven || needed || !this.current);
    this.writableSince = observation.writable ? Math.min(this.writableSince, time) : Infinity;
    this.observation = observation;
    this.observedAt = askedAt;
    this.position = observation.position;
    this.positionAt = time;
    this.latency.addTrip(time - askedAt);
    this.slow = this.policy.checkTimeout > 0 && time - askedAt > this.policy.checkTimeout;
    this.current = true;
    this.silent = this.unfit = this.suspect = false;
    this.failure = undefined;
    this.failures = 0;
    return rises && this.#turn(false);
  }

  /**
   * A check has failed. `alive` if the host showed life meanwhile; `unanswered` is for how long it has left a
   * question or a login open with none. Tells whether that takes it down.
   */
  fail(error: Error, alive: boolean, unanswered: number, time: number): boolean {
    this.failure = this.lastError = error;
    this.#passes = 0;
    if (unanswered > 0 && unanswered < this.latency.patience) return false;
    this.failures = alive && !this.unfit ? 0 : this.failures + 1;
    if (this.failures < this.policy.fall) return false;
    this.silent ||= unanswered > 0;
    if (this.silent && !this.down) this.#downUntil = time + this.policy.fall * this.policy.checkTimeout;
    return !this.down && this.#turn(true);
  }

  /** It has not been checked for a while, so what was known is out of date. */
  forget(): void {
    this.current = this.suspect = this.reached = false;
    this.failure = this.refusal = this.firstLoginAt = undefined;
    this.failures = 0;
  }

  #turn(down: boolean): true {
    this.down = down;
    this.since = Date.now();
    return true;
  }
}
