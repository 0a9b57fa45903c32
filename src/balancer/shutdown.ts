import { Closing } from '../base/closing.js';
import { ClosedError } from '../base/errors.js';
import type { PoolBackend, WaitQueue } from '../pool/internal.js';
import type { Member } from './member.js';

/** The end of a balancer: its callers are served first, and only then are its pools drained. */
export class Shutdown<T> {
  readonly closing = new Closing({ advance: () => this.advance(), force: () => this.#force() });
  /** The members at the moment when draining began. One that is removed later is still waited for, and forced. */
  #draining: Array<Member<T>> | undefined;

  /** `emptied` hears that the queue has lost its last waiter for good. */
  constructor(
    private readonly label: string,
    private readonly queue: WaitQueue,
    private readonly members: ReadonlyMap<PoolBackend<T>, Member<T>>,
    private readonly emptied: () => void,
  ) {}

  error(): ClosedError {
    return new ClosedError(`${this.label} is ${this.closing.state}`);
  }

  advance(): void {
    const { queue, closing } = this;
    if (this.#draining !== undefined || (queue.size + closing.expected > 0 && !closing.forced)) return;
    const members = (this.#draining = [...this.members.values()]);
    queue.stopTimer();
    this.emptied();
    for (const member of members) member.health.stop();
    void Promise.all(members.map(({ backend }) => backend.closing.begin(closing.forced))).then(() => {
      for (const member of members) member.detach();
      closing.finish();
    });
  }

  #force(): void {
    this.queue.rejectAll(() => this.error());
    for (const { backend } of this.#draining ?? []) void backend.closing.begin(true);
  }
}
