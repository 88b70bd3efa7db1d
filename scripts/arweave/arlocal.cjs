// Starts arlocal on 127.0.0.1, posts samples to it, prints where they are as one line of JSON, and
// serves until standard input closes. It keeps its files in the working directory.
const { once } = require("node:events");
const ArLocal = require("arlocal").default;
const Arweave = require("arweave");
const arbundles = require("@dha-team/arbundles");

const pattern = (size) => Buffer.from(Array.from({ length: size }, (_, at) => at % 251));

async function serve() {
  const local = new ArLocal(undefined, false, `${process.cwd()}/db`);
  // Left alone, arlocal listens on every interface.
  const listen = local.app.listen.bind(local.app);
  local.app.listen = () => listen(0, "127.0.0.1");
  await local.start();
  if (!local.server.listening) await once(local.server, "listening");
  return local.server.address().port;
}

async function main() {
  process.stdin.on("end", () => process.exit()).resume();
  console.log = console.error;
  const port = await serve();
  const arweave = Arweave.init({ host: "127.0.0.1", port, protocol: "http" });
  const wallet = await arweave.wallets.generate();
  const address = await arweave.wallets.jwkToAddress(wallet);
  await arweave.api.get(`mint/${address}/1000000000000000`);

  const post = async (data, tags) => {
    const transaction = await arweave.createTransaction({ data }, wallet);
    for (const [name, value] of Object.entries(tags)) transaction.addTag(name, value);
    await arweave.transactions.sign(transaction, wallet);
    await arweave.transactions.post(transaction);
    return transaction.id;
  };
  const signer = new arbundles.ArweaveSigner(wallet);
  const sign = async (data, tags) => {
    const item = arbundles.createData(data, signer, { tags: Object.entries(tags).map(([name, value]) => ({ name, value })) });
    await item.sign(signer);
    return item;
  };

  const small = await post(pattern(1000), { Name: "small" });
  const large = await post(pattern(700000), { Name: "large" });
  const huge = await post(pattern(9000000), { Name: "huge" });
  const item = await sign(pattern(5000), { Name: "bundled" });
  const library = await sign(`${item.id}\n`, { "Data-Protocol": "WeaveDrive", Type: "Available" });
  const bundle = await arbundles.bundleAndSignData([item, library], signer);
  await post(bundle.getRaw(), { "Bundle-Format": "binary", "Bundle-Version": "2.0.0" });
  await post("attested", { "Data-Protocol": "ao", Type: "Attestation", Message: small });
  await arweave.api.get("mine");
  process.stdout.write(JSON.stringify({ url: `http://127.0.0.1:${port}`, address, small, large, huge, item: item.id }) + "\n");
}

main();
