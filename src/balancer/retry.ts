import { nextTurn } from '../base/clock.js';
import { count, readOptions } from '../base/input.js';
import { ACQUIRE_READERS, runTask, TaskRunner } from '../pool/internal.js';
import type { AnyTask, ResourceSource, TaskFault, TaskSettings } from '../pool/internal.js';
import { Repeater } from './repeater.js';

const READERS = { ...ACQUIRE_READERS, retry: count(0) };

/** A `use` with `retry`: its task runs again when its resource or member failed. */
class RetriedTask<T, R> extends Repeater<R> {
  #repeats = 0;

  constructor(
    private readonly source: ResourceSource<T>,
    private readonly task: AnyTask,
    private readonly settings: TaskSettings,
    resolve: (value: R) => void,
    reject: (error: unknown) => void,
  ) {
    super((error, value, failed) => (failed ? reject(error) : resolve(value as R)));
  }

  protected attempt(): void {
    const failed = (error: unknown, fault?: TaskFault): void => this.fail(error, this.#mayRepeat(fault));
    new TaskRunner<T, R>(this.source, this.task, this.settings, (value) => this.succeed(value), failed).start();
  }

  #mayRepeat(fault: TaskFault | undefined): boolean | Promise<boolean> {
    if (fault === undefined || ++this.#repeats > this.settings.retry!) return false;
    // Not at once: the member may be in the middle of going down.
    if (fault === 'server') return Promise.resolve(true);
    // The resource's siblings may have died with it. A turn of the event loop lets the pool hear of that.
    return new Promise((resolve) => nextTurn(() => resolve(true)));
  }
}

/** A balancer's `use`, on options that are not checked yet. */
export function useWithRetry<T, R>(source: ResourceSource<T>, task: AnyTask, options: unknown): Promise<R> {
  const settings = readOptions<TaskSettings>('use', options, READERS);
  if (!settings.retry) return runTask(source, task, options === undefined ? options : settings);
  return new Promise((resolve, reject) => new RetriedTask(source, task, settings, resolve, reject).start());
}
