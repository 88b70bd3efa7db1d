//! Bounds, operands, costs, streaming, and readers beside a writer.

use std::time::Duration;

use bytes::Bytes;
use sectorfs_mdm::Instruction::*;
use sectorfs_mdm::*;

use crate::support::*;

#[tokio::test]
async fn an_instruction_out_of_bounds_undoes_its_whole_program() {
    let mut renter = Renter::with_sectors(2).await;
    let (contract, root) = (renter.revision.id, merkle::zero_sector().root());
    for bad in [
        renter.reading(SECTOR - 1, 2),
        renter.reading(2 * SECTOR, 0),
        renter.reading(u64::MAX, 2),
        renter.reading(2, u64::MAX),
        ReadSector {
            root,
            offset: 1,
            length: SECTOR,
        },
        SectorRoots {
            contract,
            first: 1,
            count: 2,
        },
        SectorRoots {
            contract,
            first: u64::MAX,
            count: 2,
        },
        write(SECTOR - 1, "ab"),
        write(2 * SECTOR, "a"),
        write(0, vec![0; SECTOR_SIZE + 1]),
        Copy {
            dest: 0,
            source: SECTOR - 1,
            size: 2,
        },
        Copy {
            dest: 1,
            source: SECTOR,
            size: SECTOR,
        },
        Swap {
            first: 0,
            second: 2 * SECTOR,
            size: 1,
        },
        Swap {
            first: 0,
            second: 0,
            size: u64::MAX,
        },
        Truncate { size: SECTOR + 1 },
        resize(0),
        resize(4),
    ] {
        let fault = renter.run([write(0, "changed"), bad]).await.unwrap_err();
        assert_eq!(fault.cause, Cause::Bounds, "{fault}");
        assert!(
            fault.to_string().starts_with("invalid: instruction 2: "),
            "{fault}"
        );
    }
    assert_eq!(renter.latest().await, renter.revision);
    assert_eq!(renter.read(0, 7).await.unwrap(), [0; 7][..]);
}

#[tokio::test]
async fn unknown_things_and_limits_are_named() {
    let mut renter = Renter::with_sectors(1).await;
    let (host, root) = (renter.host.clone(), SectorRoot([9; 32]));
    assert_eq!(cause(query(&*host, write(0, "a")).await), Cause::Malformed);
    assert_eq!(
        cause(
            query(
                &*host,
                ReadSector {
                    root,
                    offset: 0,
                    length: 1
                }
            )
            .await
        ),
        Cause::NotFound
    );
    let elsewhere = Read {
        contract: ContractId([9; 32]),
        offset: 0,
        length: 1,
    };
    assert_eq!(cause(query(&*host, elsewhere).await), Cause::NotFound);
    assert_eq!(
        query(&*host, HasSector { root }).await.unwrap().data,
        [0][..]
    );

    assert_eq!(
        cause(renter.run(vec![resize(1); MAX_INSTRUCTIONS + 1]).await),
        Cause::Limit
    );
    assert_eq!(
        cause(renter.run(vec![write(0, noise(0, SECTOR)); 17]).await),
        Cause::Limit
    );
    assert_eq!(
        cause(
            renter
                .run(vec![
                    Copy {
                        dest: 1,
                        source: 0,
                        size: SECTOR - 1
                    };
                    17
                ])
                .await
        ),
        Cause::Limit
    );
    let scattered = (1..=MAX_EDITED_SECTORS as u64 + 1)
        .flat_map(|at| [resize(at + 1), write(at * SECTOR, "a")]);
    assert_eq!(cause(renter.run(scattered).await), Cause::Limit);
}

#[tokio::test]
async fn operands_may_be_shared_and_split_anywhere_but_must_be_sound() {
    let renter = Renter::with_sectors(1).await;
    let program = Program::of([write(3, "hello"), renter.reading(3, 5)], false);
    let run = async |change: fn(&mut Request)| {
        let mut request = Request::new(renter.locked(), &program, FUNDS);
        change(&mut request);
        let bytes = program.data().into_iter().flat_map(|chunk| chunk.bytes);
        let data = bytes.map(|byte| Bytes::from(vec![byte]).into()).collect();
        let mut caller = Plain {
            data,
            ..Plain::new(&program)
        };
        renter
            .host
            .execute(request, &mut caller)
            .await
            .map(|_| caller.outputs)
    };
    let broken: [fn(&mut Request); 7] = [
        |request| request.instructions[0].op_code = Specifier::new("Alloc"),
        |request| request.instructions[0].operands.truncate(1),
        |request| request.instructions[0].operands[0].len = 7,
        |request| request.instructions[0].operands[1].len = 3,
        |request| request.instructions[0].operands[1].len += 1,
        |request| request.instructions[1].operands[0].offset = u64::MAX,
        |request| request.data_len -= 1,
    ];
    for change in broken {
        assert_eq!(cause(run(change).await), Cause::Malformed);
    }
    let outputs =
        run(|request| request.instructions[1].operands[1] = request.instructions[0].operands[0]);
    assert_eq!(outputs.await.unwrap()[1].data, "hello");
}

#[tokio::test]
async fn a_program_finds_the_sectors_that_it_has_made() {
    let mut renter = Renter::with_sectors(0).await;
    let root = merkle::sector_root(&noise(1, SECTOR));
    let lookups = [
        HasSector { root },
        ReadSector {
            root,
            offset: 0,
            length: 80,
        },
    ];
    let outputs = renter
        .run(append(0, 1).into_iter().chain(lookups))
        .await
        .unwrap();
    assert_eq!(
        [&outputs[2].data[..], &outputs[3].data],
        [&[1][..], &noise(1, 80)]
    );
}

#[tokio::test]
async fn costs_are_the_sips_and_a_budget_stops_the_step_that_would_pass_it() {
    let renter = Renter::with_sectors(1).await;
    let program = Program::of(
        [
            renter.reading(0, 100),
            Swap {
                first: 0,
                second: 9,
                size: 1,
            },
        ],
        false,
    );
    let (micro, memory) = (SIACOIN / 1_000_000, (1 << 20) + 48 + 24);
    let read = 2 * micro + 100 + memory * 1000;
    let swap = 2 + 2 * 2 * micro + 3 * (8 << 20) + memory * 10_000;
    let init = micro / 10;
    for (budget, steps) in [
        (0, 0),
        (init + read - 1, 0),
        (init + read + swap - 1, 1),
        (init + read + swap, 2),
    ] {
        let mut caller = Plain::new(&program);
        let done = renter
            .host
            .execute(Request::new(renter.locked(), &program, budget), &mut caller)
            .await;
        let expected = if steps == 2 {
            Ok(budget)
        } else {
            Err(Cause::Budget)
        };
        assert_eq!(
            done.map(|receipt| receipt.cost)
                .map_err(|fault| fault.cause),
            expected
        );
        assert_eq!(caller.outputs.len(), steps);
    }
}

#[tokio::test(start_paused = true)]
async fn a_program_starts_early_waits_for_its_caller_and_can_be_interrupted() {
    let mut renter = Renter::with_sectors(1).await;
    let program = Program::of(
        [write(0, "one"), write(9, "two"), write(20, "three")],
        false,
    );
    let mut running = Steered::start(&renter.host, renter.locked(), &program);
    running.feed(&program.data()[..2]);
    running.outputs.recv().await.unwrap();

    running.feed(&program.data()[2..]);
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert!(
        !running.task.is_finished(),
        "the third output has nowhere to go"
    );
    assert_eq!(renter.read(0, 3).await.unwrap(), [0; 3][..]);
    drop(running.outputs);
    assert!(
        running
            .task
            .await
            .unwrap()
            .unwrap_err()
            .to_string()
            .starts_with("interrupted: instruction 3")
    );

    let mut dropped = Steered::start(&renter.host, renter.locked(), &program);
    dropped.feed(&program.data()[..2]);
    dropped.outputs.recv().await.unwrap();
    dropped.task.abort();
    let outputs = renter.run([renter.reading(0, 3)]).await.unwrap();
    assert_eq!(outputs[0].data, [0; 3][..]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn readers_beside_a_writer_never_see_a_torn_read() {
    const LEN: u64 = 300_000;
    let mut renter = Renter::with_sectors(2).await;
    let read = |reader: Renter| async move {
        loop {
            let data = reader.read(77, LEN).await.unwrap();
            assert!(data.iter().all(|&byte| byte == data[0]));
            if data[0] == 60 {
                break;
            }
            tokio::task::yield_now().await;
        }
    };
    let readers = [(); 2].map(|()| tokio::spawn(read(renter.clone())));
    for value in 1..=60 {
        let half = |at| write(SECTOR + 77 + at, vec![value; LEN as usize / 2]);
        renter
            .run([
                half(0),
                half(LEN / 2),
                Swap {
                    first: 0,
                    second: SECTOR,
                    size: SECTOR,
                },
            ])
            .await
            .unwrap();
    }
    for reader in readers {
        reader.await.unwrap();
    }
}
