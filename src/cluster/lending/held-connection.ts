import { AsyncResource } from 'node:async_hooks';
import type { EventEmitter } from 'node:events';
import { nextTurn } from '../../base/clock.js';
import { ClosedError, toError } from '../../base/errors.js';
import type { Answer, Borrower, Statement } from '../driver.js';
import type { Endpoint } from './endpoint.js';
import { ClientLoan } from './loan.js';

/** What the driver's kind of connection, in front of a held one, is told. */
export interface HeldFacade {
  /** An event of the real client, other than its end. */
  relay(event: string | symbol, args: unknown[]): void;
  /** The connection is no longer fit. Called at most once, and not after `end`. */
  lost(error: Error): void;
}

/** A single connection that a library makes and pools itself. It has an endpoint of its own, so it starves nobody. */
export class HeldConnection<C extends EventEmitter> implements Borrower<C> {
  readonly direct = false;
  #endpoint: Endpoint<C> | undefined;
  #loan: ClientLoan<C> | undefined;
  /** Why it runs nothing more. */
  #end: Error | undefined;
  /** The statements that came before the connection. */
  readonly #early: Array<() => void> = [];

  constructor(
    private readonly openEndpoint: () => Endpoint<C>,
    private readonly facade: HeldFacade,
  ) {}

  /** The client that is running its statements. */
  get client(): C | undefined {
    return this.#loan?.current;
  }

  async connect(): Promise<C> {
    try {
      if (this.#end !== undefined) throw this.#end;
      this.#endpoint = this.openEndpoint();
      this.#loan = await ClientLoan.borrow(this.#endpoint, (event, args) => this.#heard(event, args));
      if (this.#end === undefined) return this.#loan.client;
      throw this.#end;
    } catch (error) {
      this.#end ??= toError(error);
      void this.end(true);
      throw error;
    } finally {
      for (const submit of this.#early.splice(0)) submit();
      // A recall that came while it was connecting did not reach it.
      if (this.#loan?.unwanted) nextTurn(() => this.#loan!.recall());
    }
  }

  submit(statement: Statement<C>, answer: Answer): void {
    if (this.#end !== undefined) process.nextTick(answer, this.#end);
    else if (this.#loan !== undefined) this.#loan.submit(statement, answer);
    else this.#early.push(AsyncResource.bind(() => this.submit(statement, answer)));
  }

  excuse(): void {}

  /** Unless `atOnce`, the statements that it has been given run first. */
  async end(atOnce: boolean): Promise<void> {
    if (!atOnce && this.#early.length > 0 && this.#endpoint !== undefined) {
      await new Promise<void>((resolve) => this.#early.push(resolve));
    }
    this.#end ??= new ClosedError('The connection has been closed');
    this.#loan?.release(atOnce);
    if (this.#endpoint === undefined) for (const submit of this.#early.splice(0)) submit();
    await this.#endpoint?.end({ force: this.#loan === undefined });
  }

  #heard(event: string | symbol, args: unknown[]): void {
    if (event !== 'error' && event !== 'end' && event !== 'close') return this.facade.relay(event, args);
    if (this.#end !== undefined) return;
    this.#end = event === 'error' ? toError(args[0]) : new Error('Connection terminated unexpectedly');
    void this.end(true);
    this.facade.lost(this.#end);
  }
}
