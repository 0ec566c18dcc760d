// Live PCA over gRPC. Start a server, then in this folder: npm install && node pca.mjs [ADDRESS]

import { randomUUID } from "node:crypto";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const proto = fileURLToPath(new URL("../../proto/sketchd/v1/sketchd.proto", import.meta.url));
const { SketchService } = grpc.loadPackageDefinition(protoLoader.loadSync(proto, { longs: Number })).sketchd.v1;
// By default a client refuses answers over 4 MiB.
const options = { "grpc.max_receive_message_length": 256 * 2 ** 20 };
const client = new SketchService(process.argv[2] ?? "127.0.0.1:50051", grpc.credentials.createInsecure(), options);
const call = (method, request) => promisify(client[method]).call(client, request);
const sketch = { tenant: "examples", name: "from-node" };

await call("CreateSketch", { ...sketch, specJson: JSON.stringify({ kind: "covariance", dim: 2 }) });

const stream = client.StreamRows();
stream.write({ ...sketch, producer: randomUUID(), sequence: 1, dense: { values: [3, 0, 0, 4] } });
stream.end();
for await (const { sequence } of stream) console.log(`batch ${sequence} is durable`);

const answer = await call("GetFactors", { ...sketch, k: 2, plain: true });
console.log("singular values:", answer.values.arrays.singular_values.values.join(", "));

await call("DeleteSketch", sketch);
client.close();
