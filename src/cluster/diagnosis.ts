import type { EventEmitter } from 'node:events';
import { formatSpan } from '../base/clock.js';
import { messageOf, UnavailableError } from '../base/errors.js';
import type { Host } from './host.js';
import type { Side } from './side.js';
import type { Topology } from './topology.js';

/** Says why a side of a cluster has no host, and whether waiting for one could help. */
export class Diagnosis<C extends EventEmitter> {
  constructor(private readonly topology: Topology<C>) {}

  /** Names each host with its role or error. */
  absence(side: Side<C>): UnavailableError {
    const { hosts, writer } = this.topology;
    let headline = side === writer ? 'There is no primary' : 'No host can take reads';
    if (side === writer && this.#isContested())
      headline = 'More than one host accepts writes; make all but one read-only';
    const reasons = hosts.map((host) => this.#errorOf(host, side) ?? new Error(this.#describe(host)));
    const list = hosts.map((host, index) => `${host.name}: ${messageOf(reasons[index])}`);
    return new UnavailableError(`${headline}. ${list.join('; ')}`, reasons);
  }

  refusal(side: Side<C>): Error | undefined {
    const { hosts, driver, writer, plan, started } = this.topology;
    if (!started) return undefined;
    const onDuty = hosts.filter((host) => side.poolOf(host) !== undefined);
    const errors = (onDuty.length > 0 ? onDuty : hosts).map((host) => this.#errorOf(host, side));
    const denial = errors.find((error) => error !== undefined && driver.classify(error) === 'denied');
    // No promotion mends credentials that every host in reach turns down.
    if (denial !== undefined && !errors.includes(undefined)) return denial;
    return plan.policy.whenDown === 'fail' || (side === writer && this.#isContested()) ? this.absence(side) : undefined;
  }

  #isContested(): boolean {
    const { hosts, election, leaderless } = this.topology;
    return leaderless && hosts.filter((host) => election.roleOf(host) === 'contested').length > 1;
  }

  #errorOf(host: Host<C>, side: Side<C>): Error | undefined {
    return host.up ? side.failureOf(host) : host.failure;
  }

  #describe(host: Host<C>): string {
    const role = this.topology.election.roleOf(host);
    const lag = this.topology.lagOf(host) ?? 0;
    if (role === 'unknown') return host.known ? 'recovering' : 'no answer yet';
    if (role === 'contested') return 'accepts writes';
    if (role === 'deposed') return 'a former primary';
    if (role === 'primary') return 'the primary';
    if (lag === Infinity) return 'a replica that cannot tell its lag';
    return lag > this.topology.plan.maxLag ? `a replica, ${formatSpan(lag)} behind` : 'a replica';
  }
}
