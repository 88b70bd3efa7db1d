// Makes and checks ANS-104 items with arbundles. NODE_PATH names target/arweave-tools/node_modules.
//   items.cjs verify FILE    prints an item's id, validity, owner address and tags as JSON
//   items.cjs vectors DIR    writes an item of each signature type, and an ECDSA transaction
const crypto = require("node:crypto");
const fs = require("node:fs");
const arbundles = require("@dha-team/arbundles");
const deepHash = require("arweave/node/lib/deepHash").default;
const ed25519 = require("@noble/ed25519");
const secp256k1 = require("secp256k1");
const Arweave = require("arweave");

const sha256 = (bytes) => crypto.createHash("sha256").update(bytes).digest();

async function verify(file) {
  const item = new arbundles.DataItem(fs.readFileSync(file));
  const address = sha256(item.rawOwner).toString("base64url");
  console.log(JSON.stringify({ id: item.id, valid: await item.isValid(), address, tags: item.tags }));
}

async function signers() {
  const seeds = [1, 2, 3].map((byte) => Buffer.alloc(32, byte));
  const keys = await Promise.all(seeds.map(async (seed) => Buffer.from(await ed25519.getPublicKey(seed))));
  const sign = async (message, index = 0) => Buffer.from(await ed25519.sign(message, seeds[index]));
  const solana = require("bs58").encode(Buffer.concat([seeds[0], keys[0]]));
  const ethereum = seeds[0].toString("hex");
  const aptosWallet = {
    signMessage: async ({ message, nonce }) => ({
      signature: (await sign(Buffer.from(`APTOS\nmessage: ${message}\nnonce: ${nonce}`))).toString("hex"),
    }),
  };
  const twoOfThree = Buffer.concat(keys, 1025);
  twoOfThree[1024] = 2;
  const collect = async (message) => ({ signatures: [await sign(message, 0), await sign(message, 2)], bitmap: [0, 2] });
  return [
    new arbundles.ArweaveSigner(await Arweave.init({}).wallets.generate()),
    new arbundles.SolanaSigner(solana),
    new arbundles.EthereumSigner(ethereum),
    new arbundles.HexSolanaSigner(solana),
    new arbundles.InjectedAptosSigner(aptosWallet, keys[0]),
    new arbundles.MultiSignatureAptosSigner(twoOfThree, collect),
    new arbundles.TypedEthereumSigner(ethereum),
    new arbundles.KyveSigner(ethereum),
  ];
}

// The arweave package signs only with RSA, so this follows the node's rule: the owner is left out.
async function ecdsaTransaction() {
  const key = Buffer.alloc(32, 1);
  const fields = ["2", "", "0", "10", "", [], "0", ""].map((field) => (Array.isArray(field) ? field : Buffer.from(field)));
  const signed = secp256k1.ecdsaSign(sha256(await deepHash(fields)), key);
  const signature = Buffer.concat([signed.signature, Buffer.from([signed.recid])]);
  return {
    ...{ format: 2, id: sha256(signature).toString("base64url"), last_tx: "", owner: "", tags: [], target: "" },
    ...{ quantity: "0", data: "", data_size: "0", data_root: "", reward: "10" },
    signature: signature.toString("base64url"),
    expectedAddress: sha256(secp256k1.publicKeyCreate(key, true)).toString("base64url"),
  };
}

async function vectors(dir) {
  for (const signer of await signers()) {
    const options = { tags: [{ name: "Name", value: "välue" }], anchor: "a".repeat(32), target: "A".repeat(43) };
    const item = arbundles.createData(`type ${signer.signatureType}`, signer, options);
    await item.sign(signer);
    fs.writeFileSync(`${dir}/type-${signer.signatureType}.item`, item.getRaw());
  }
  fs.writeFileSync(`${dir}/ecdsa-transaction.json`, JSON.stringify(await ecdsaTransaction()) + "\n");
}

({ verify, vectors })[process.argv[2]](process.argv[3]);
