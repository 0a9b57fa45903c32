import { now } from '../../base/clock.js';
import { messageOf, UnavailableError } from '../../base/errors.js';
import { callHook } from '../../base/hooks.js';

/** A function that fails or hangs is called at most once in this many milliseconds. */
const SPACING = 1000;
/** An answer that took longer than this many milliseconds serves every login that waited for it. */
const QUICK = 50;

/** Calls a `password` function for the logins to one host. */
export class PasswordSource {
  /** The calls that have not answered. */
  pending = 0;
  /** The last call, unless it has succeeded. */
  #last: { at: number; answer: Promise<unknown> } | undefined;

  constructor(
    private readonly ask: (details: object) => unknown,
    private readonly host: string,
  ) {}

  /** Whether a login would only get the outcome of the last call, which has not succeeded. */
  get resting(): boolean {
    return this.#last !== undefined && now() - this.#last.at < SPACING;
  }

  readonly get = async (details: object): Promise<unknown> => {
    for (let last = this.#last; last !== undefined && now() - last.at < SPACING; last = this.#last) {
      const password = await last.answer;
      if (now() - last.at > QUICK) return password;
    }
    const call = { at: now(), answer: this.#call(details) };
    this.#last = call;
    call.answer = call.answer.then((password) => {
      if (this.#last === call) this.#last = undefined;
      return password;
    });
    return call.answer;
  };

  async #call(details: object): Promise<unknown> {
    this.pending++;
    try {
      const password = (await callHook(this.ask, [details])) ?? undefined;
      // mysql2 would break off the handshake, which looks like a failure of the network.
      if (password === undefined || typeof password === 'string' || Buffer.isBuffer(password)) return password;
      throw new TypeError(`it must give a string, and gave a value of type ${typeof password}`);
    } catch (cause) {
      const message = `The password function failed for ${this.host}: ${messageOf(cause)}`;
      throw Object.assign(new UnavailableError(message, [cause]), { cause });
    } finally {
      this.pending--;
    }
  }
}

interface Logins {
  readonly config: { driver: Record<string, unknown> };
  readonly groups: Iterable<Pick<Logins, 'config'>>;
}

/**
 * Gives the options that a pool shows a hidden `password`. Applications rotate theirs by assigning to it, which is in
 * force from the next login of any of the cluster's pools.
 */
export function withPassword<O extends object>(shown: O, topology: Logins): O {
  const set = (password: unknown): void => {
    for (const { config } of [topology, ...topology.groups]) config.driver.password = password;
  };
  return Object.defineProperty(shown, 'password', {
    get: () => topology.config.driver.password,
    set,
    enumerable: false,
  });
}
