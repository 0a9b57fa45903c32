// Usage: node measure.js <subject> <objects held at once>. Prints reserve-and-release cycles per second.
const create = () => ({ x: 0, y: 0 });

const subjects = {
  async ObjectPool() {
    return new (await import('spillway/patterns')).ObjectPool({ create });
  },
  async deepool() {
    const pool = (await import('deepool')).default.create(create);
    return { reserve: pool.use, release: pool.recycle };
  },
  'bare array'() {
    const free = [];
    return { reserve: () => free.pop() ?? create(), release: (object) => free.push(object) };
  },
};

const pool = await subjects[process.argv[2]]();
const held = Array.from({ length: Number(process.argv[3]) }, create);

function pass() {
  for (let done = 0; done < 100_000; done += held.length) {
    for (let i = 0; i < held.length; i++) (held[i] = pool.reserve()).x = i;
    for (let i = 0; i < held.length; i++) pool.release(held[i]);
  }
}

function rateOver(milliseconds) {
  const start = performance.now();
  let passes = 0;
  for (; performance.now() - start < milliseconds; passes++) pass();
  return (passes * 100_000 * 1000) / (performance.now() - start);
}

rateOver(200);
console.log(rateOver(500));
