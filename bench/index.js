// Usage: npm run bench -- [speed] [scale] [objects]
import { machine } from './support/harness.js';

const chosen = process.argv.slice(2);
console.log(machine);
for (const part of chosen.length > 0 ? chosen : ['speed', 'scale', 'objects']) await import(`./${part}/index.js`);
