import assert from 'node:assert/strict';
import './by-import.mjs';
import * as imported from './imported.mjs';
import required from './required.cjs';

for (const [entry, members] of Object.entries(imported)) {
  for (const [name, member] of Object.entries(members)) assert.equal(required[entry][name], member, `${entry}.${name}`);
}
