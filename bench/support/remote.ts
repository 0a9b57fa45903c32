import { fork } from 'node:child_process';

/** Milliseconds on a clock that all the processes of a machine share. */
export const clock = (): number => Number(process.hrtime.bigint()) / 1e6;

/** Runs a script that calls `serve` in a process of its own, so that it shares no event loop, heap or compiled code. */
export function startRemote(script: URL) {
  const execArgv = [...process.execArgv, '--expose-gc'];
  // Detached as the servers are, so that Ctrl-C reaches only us, and the scheduler treats them all alike.
  const child = fork(script, { execArgv, serialization: 'advanced', detached: true });
  const calls = new Map<number, (value: unknown) => void>();
  let count = 0;
  child.on('message', ({ id, value }) => calls.get(id)(value));
  child.on('exit', (code) => {
    if (code !== 0) throw new Error(`The process of ${script.pathname} has failed`);
  });
  return {
    call: (method: string, ...args: unknown[]) =>
      new Promise((resolve) => {
        calls.set(++count, resolve);
        child.send({ id: count, method, args });
      }),
    close: () => child.disconnect(),
  };
}

export type Remote = ReturnType<typeof startRemote>;

/** Answers the calls of `startRemote`, and ends with the process that made them. */
export function serve(methods: Record<string, (...args: never[]) => unknown>): void {
  process.on('message', async ({ id, method, args }) => {
    try {
      process.send({ id, value: await methods[method](...args) });
    } catch (error) {
      console.error(error);
      process.exit(1);
    }
  });
  process.on('disconnect', () => process.exit());
}
