const { once } = require('node:events');
const { createServer } = require('node:net');

/** Asks a balancer of two loopback servers for a name, before and after the first one stops. */
module.exports = async ({ Balancer }, { createSocketPool }) => {
  const balancer = new Balancer();
  const servers = [];
  for (const name of ['primary', 'replica']) {
    const server = createServer((socket) => socket.once('data', () => socket.end(name)));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const address = { host: '127.0.0.1', port: server.address().port };
    balancer.add(createSocketPool(address, { min: 0, maxUses: 1 }), servers.push(server));
  }
  const ask = () => balancer.use((socket) => once((socket.write('?'), socket), 'data').then(String));
  const before = await ask();
  servers[0].close();
  console.log(before, await ask());
  servers[1].close();
  await balancer.shutdown();
};
