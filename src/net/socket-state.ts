import type { Socket } from 'node:net';

/** Node's types have these as read-only or private. No public method unsets an encoding. */
interface Internals {
  readableFlowing: boolean | null;
  _readableState: { decoder: unknown; encoding: unknown };
}

/** Notes a socket's listeners, encoding and timeout. The returned function goes back to them, and unpipes and uncorks. */
export function saveState(socket: Socket): () => void {
  const { readableEncoding: encoding, timeout = 0 } = socket;
  const listeners = new Map(socket.eventNames().map((event) => [event, socket.rawListeners(event)]));
  return () => {
    // A pipe has listeners on its other end too.
    if (socket.listenerCount('data') > (listeners.get('data')?.length ?? 0)) socket.unpipe();
    for (const event of socket.eventNames()) {
      const added = socket.rawListeners(event).filter((listener) => !listeners.get(event)?.includes(listener));
      for (const listener of added) socket.removeListener(event, listener as () => void);
    }
    for (const [event, before] of listeners) {
      // One that was added by `once` has a `listener`, and may have been called.
      const removed = before.filter((each) => !('listener' in each) && !socket.rawListeners(event).includes(each));
      for (const listener of removed) socket.on(event as string, listener as () => void);
    }
    while (socket.writableCorked > 0) socket.uncork();
    if ((socket.timeout ?? 0) !== timeout) socket.setTimeout(timeout);
    if (socket.readableEncoding !== encoding) {
      if (encoding !== null) socket.setEncoding(encoding);
      else Object.assign((socket as unknown as Internals)._readableState, { decoder: null, encoding: null });
    }
    restoreFlow(socket);
  };
}

/** Leaves a socket neither paused nor flowing, as a new one is: it keeps what arrives until somebody listens. */
export function restoreFlow(socket: Socket): void {
  if (socket.readableFlowing === null || socket.listenerCount('readable') > 0) return;
  if (socket.listenerCount('data') > 0) return void socket.resume();
  const hold = (): void => {
    if (socket.listenerCount('data') + socket.listenerCount('readable') > 0) return;
    (socket as unknown as Internals).readableFlowing = null;
  };
  hold();
  if (!socket.isPaused()) return;
  // Only `resume` undoes a `pause`, and it may set the stream flowing again on the next tick.
  socket.resume();
  hold();
  process.nextTick(hold);
}
