import createDebug from 'debug';
import { messageOf } from '../base/errors.js';
import type { HostState } from './decisions/host-state.js';

const debug = createDebug('spillway:cluster');

/** A cluster's debug lines and process warnings. Each warning is given once. */
export class Notices {
  readonly #warned = new Set<string>();

  constructor(private readonly name: string) {}

  event(event: 'primary' | 'up' | 'down', host: HostState): void {
    const what = event === 'primary' ? 'the primary' : event;
    debug('%s: %s is %s%s', this.name, host.name, what, host.down ? `: ${messageOf(host.failure)}` : '');
  }

  avoidance(host: HostState, sign: 'link' | 'queries' | undefined): void {
    const what = sign === undefined ? 'no longer avoided' : `avoided, for its ${sign}`;
    debug('%s: %s is %s; its round trip is %d ms', this.name, host.name, what, host.latency.best);
  }

  asleep(): void {
    debug('%s: asleep', this.name);
  }

  foreignHost(host: HostState): void {
    const advice = 'To move to it on purpose, give it the address of the primary, or create the cluster anew';
    this.#warn('SPILLWAY_FOREIGN_HOST', `${host.name} belongs to another cluster, so it gets no queries. ${advice}`);
  }

  unknownLag(host: HostState): void {
    this.#warn('SPILLWAY_UNKNOWN_LAG', `${host.name} cannot tell its lag, so maxLag cannot be kept to on it`);
  }

  noPosition(): void {
    this.#warn(
      'SPILLWAY_NO_POSITION',
      'the primary gives no log position, so every read that must see a write goes to it',
    );
  }

  #warn(code: string, message: string): void {
    if (this.#warned.has(message)) return;
    this.#warned.add(message);
    process.emitWarning(`${this.name}: ${message}`, { code });
  }
}
