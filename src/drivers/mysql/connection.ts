import { emitSafely } from '../../base/emitter.js';
import { RevokedError } from '../../base/errors.js';
import type { ClientListener } from '../../cluster/internal.js';
import { mysql, type BaseConnection, type Command, type Done, type Packet } from './library.js';
import { send, submitCall, type Method } from './statement.js';

/** A connection emits `error` for every fatal error only if it believes that it has a pool. */
const NO_POOL = { _removeConnection(): void {} };

const [OK, EOF, ERROR] = [0x00, 0xfe, 0xff];

/** The status flags of a packet, if it can be the last of an answer. Older versions of mysql2 keep none. */
function statusOf({ buffer, start, end }: Packet): number | undefined {
  let offset = start + 5;
  if (buffer[start + 4] === EOF && end - start === 9) offset += 2;
  else if (buffer[start + 4] !== OK && buffer[start + 4] !== EOF) return undefined;
  // The affected rows and the last id, each of 1, 3, 4 or 9 bytes.
  else for (let field = 0; field < 2; field++) offset += [3, 4, 9][buffer[offset]! - 0xfc] ?? 1;
  return offset + 2 <= end ? buffer.readUInt16LE(offset) : undefined;
}

/** A mysql2 pool connection that belongs to one of our pools. */
export class Connection extends mysql.PoolConnection {
  /** The loan that `release` ends. */
  loan: { readonly current: BaseConnection; release(destroy?: boolean): void } | undefined;
  listener: ClientListener<BaseConnection> | undefined;
  /** The status flags with which the server last ended an answer. */
  status = 0;
  /** Whether an error has come since, which carries none. */
  uncertain = false;

  constructor(config: object) {
    super(NO_POOL, { config });
  }

  override release(): void {
    const { loan } = this;
    this.loan = undefined;
    loan?.release();
  }

  override destroy(): void {
    const { loan } = this;
    this.loan = undefined;
    loan?.release(true);
    super.destroy();
  }

  /** mysql2 emits nothing, so the pool would not learn that the connection is gone. */
  override close(): void {
    super.close();
    this.emit('close');
  }

  override query(sql: unknown, values?: unknown, done?: unknown): unknown {
    const borrower = this.listener?.borrower;
    if (borrower !== undefined && !borrower.direct)
      return submitCall(borrower, this.config, 'query', [sql, values, done]);
    // Instrumentation goes by the number of arguments.
    return done !== undefined
      ? super.query(sql, values, done)
      : values !== undefined
        ? super.query(sql, values)
        : super.query(sql);
  }

  override execute(...args: unknown[]): unknown {
    return this.call('execute', args);
  }

  override prepare(...args: unknown[]): unknown {
    return this.call('prepare', args);
  }

  override changeUser(...args: unknown[]): unknown {
    return this.call('changeUser', args);
  }

  override ping(done?: Done): unknown {
    return this.call('ping', [done]);
  }

  override pause(): void {
    mysql.PoolConnection.prototype.pause.call(this.loan?.current ?? this);
  }

  override resume(): void {
    mysql.PoolConnection.prototype.resume.call(this.loan?.current ?? this);
  }

  override addCommand(command: Command): Command {
    const { onResult } = command;
    if (onResult !== undefined) {
      // V8 makes a function that is written straight into a property old, and all that it holds then outlives the query.
      const heard: Done = (error, rows, fields) => {
        if (error) this.listener?.failed(error);
        onResult.call(command, error, rows, fields);
      };
      command.onResult = heard;
    }
    return super.addCommand(command);
  }

  /** mysql2 tells only the connection that it is lost, so a stream that the cluster cuts would never end. */
  override _notifyError(error: Error): void {
    const commands = error instanceof RevokedError ? [this._command, ...this._commands.toArray()] : [];
    for (const command of commands) {
      if (command && !command.onResult) process.nextTick(emitSafely, command, 'error', error);
    }
    super._notifyError(error);
  }

  override handlePacket(packet?: Packet): void {
    if (!packet) return super.handlePacket(packet);
    const command = this._command;
    const status = statusOf(packet);
    if (packet.buffer[packet.start + 4] === ERROR) this.uncertain = true;
    // The clock is read once for each chunk from the socket, and not for each row.
    if (packet.end === packet.buffer.length || packet.start === 0) this.listener?.heard();
    super.handlePacket(packet);
    // The answer to a prepare may end in a packet that only looks like an OK.
    if (status === undefined || command === this._command || command?.parameterDefinitions) return;
    this.status = status;
    this.uncertain = false;
  }

  private call(method: Method, args: unknown[]): unknown {
    const borrower = this.listener?.borrower;
    return borrower === undefined || borrower.direct
      ? send(this, method, ...args)
      : submitCall(borrower, this.config, method, args);
  }
}
