package jobfile

import (
	"slices"
	"strings"
)

// What fio's engines do, by the flags in their sources. Any other engine is taken
// to be asynchronous.
var (
	synchronousEngines  = strings.Fields("sync psync vsync pvsync pvsync2 mmap splice libpmem dev-dax pmemblk libzbc libcufile mtd gfapi http libhdfs")
	blockingTrimEngines = strings.Fields("libaio aio io_uring posixaio")
	// filelessEngines reach a device with no page cache between.
	filelessEngines = strings.Fields("nbd sg io_uring_cmd xnvme libblkio libiscsi libzbc rbd spdk spdk_bdev")
	// foreignEngines do something other than read and write a drive's blocks.
	foreignEngines = strings.Fields(`null mmap net netsplice rdma http rados nfs dfs libhdfs gfapi gfapi_async libpmem dev-dax pmemblk mtd
		falloc ftruncate e4defrag filecreate filestat filedelete dircreate dirstat dirdelete`)
	idleEngines = strings.Fields("cpuio exec")
)

// An omission is an option that would change the load, and is not modelled.
type omission struct {
	// usual is the value at which it changes nothing, where that is not 0 or none.
	usual string
	// instead says what the simulation does, if there is more to say than "nothing".
	instead string
}

const (
	noZones     = "the job used its whole region"
	noPriority  = "all requests had one priority"
	ranToItsEnd = "the job ran to its end regardless"
	noPlacement = "writes carried no hint"
)

var unmodelled = map[string]omission{
	"verify":          {instead: "nothing was read back"},
	"verify_only":     {instead: "the job wrote, where fio would only read"},
	"trim_percentage": {instead: "nothing was trimmed"},
	"create_only":     {instead: "the job ran, where fio would only lay out its files"},
	"stats":           {usual: "1", instead: "the job counts in the totals"},
	"exec_prerun":     {instead: "no command is run"},
	"exec_postrun":    {instead: "no command is run"},
	"write_lat_log":   {instead: "use --latency-log"},
	"ramp_size":       {instead: "use ramp_time"},
	"exit_what":       {usual: "group", instead: "exitall stops a job's own group"},
	"latency_target":  {instead: "the queue kept its whole iodepth"},

	"zonemode": {instead: noZones}, "zonesize": {instead: noZones}, "zonerange": {instead: noZones}, "zoneskip": {instead: noZones},
	"prio": {instead: noPriority}, "prioclass": {instead: noPriority}, "priohint": {instead: noPriority},
	"cmdprio_percentage": {instead: noPriority}, "cmdprio_bssplit": {instead: noPriority},
	"rate_min": {instead: ranToItsEnd}, "rate_iops_min": {instead: ranToItsEnd}, "max_latency": {instead: ranToItsEnd},
	"steadystate": {instead: ranToItsEnd}, "exitall_on_error": {instead: ranToItsEnd},
	"fdp": {instead: noPlacement}, "dataplacement": {instead: noPlacement}, "write_hint": {instead: noPlacement},

	"rw_sequencer": {usual: "sequential"}, "io_submit_mode": {usual: "inline"}, "thinktime_blocks_type": {usual: "complete"},
	"num_range": {usual: "1"}, "write_mode": {usual: "write"}, "sg_write_mode": {usual: "write"}, "read_mode": {usual: "read"},

	"bs_unaligned": {}, "bs_is_seq_rand": {}, "random_sequence_stride": {}, "sprandom": {}, "serialize_overlap": {},
	"thinktime_iotime": {}, "thinkcycles": {}, "rate_ignore_thinktime": {}, "flow": {}, "cgroup": {}, "ioscheduler": {},
	"sync_file_range": {}, "write_barrier": {}, "readfua": {}, "libblkio_write_zeroes_on_trim": {}, "read_iolog": {},
	"file_append": {}, "opendir": {}, "lockfile": {}, "pre_read": {}, "unlink_each_loop": {}, "profile": {},
}

func isOff(value string) bool { return value == "0" || value == "none" }

func (o omission) matters(d *draft, key string) bool {
	s := d.given[key]
	value := strings.ToLower(s.value)
	if key == "verify" && (!d.Does[Write] || !d.readBack) {
		return false
	}
	return s.bare || value != "" && value != o.usual && (o.usual != "" || !isOff(value))
}

// harmless are the options that leave the requests and their times as they are: of
// reports, buffers' contents, processors and engines, or that refine an unmodelled one.
// So are all that start with one of harmlessFamilies.
var (
	harmless = strings.Fields(`description thread threads nice uid gid comm unit_base significant_figures clocksource job_start_clock_id
		stat_type disk_util unified_rw_reporting per_job_logs bwavgtime iopsavgtime percentile_list
		write_bw_log write_iops_log write_hist_log write_iolog
		clat_percentiles lat_percentiles slat_percentiles block_error_percentiles continue_on_error ignore_error error_dump
		zero_buffers refill_buffers scramble_buffers mem iomem mem_align iomem_align hugepage-size lockmem thp
		cpumask cpus_allowed cpus_allowed_policy gpu_dev_id gpu_dev_ids cuda_io rocm_io
		filetype unique_filename openfiles file_service_type fallocate fadvise_hint invalidate overwrite unlink atomic
		fill_device fill_fs allow_file_create allow_mounted_write allrandrepeat softrandommap
		iodepth_batch iodepth_batch_submit iodepth_batch_complete_max thinktime_spin rate_cycle ratecycle
		experimental_verify verifysort verifysort_nr read_iolog_chunked
		zonecapacity read_beyond_wp max_open_zones job_max_open_zones ignore_zone_limits recover_zbd_write_error write_zone_remainder
		cmdprio plids plid_select dp_scheme stream_id
		uri hipri hipri_percentage fixedbufs registerfiles sqthread_poll sqthread_poll_cpu nonvectored force_async nowait uncached
		userspace_reap libaio_vectored cmd_type cdb_len md_per_io_size pi_act pi_chk apptag apptag_mask deac no_completion_thread
		cpuload cpumode cpuchunks exit_on_io_done program arguments grace_time std_redirect donorname inplace skip_bad initiator
		clustername rbdname pool clientname conf busy_poll touch_objects cont chunk_size object_class svcl volume brick
		hostname port protocol proto nodelay listen pingpong interface ttl window_size mss bindname verb https nfs_url
		namenode hdfsdirectory hdfs_use_direct single_instance`)
	harmlessFamilies = strings.Fields(`log_ disable_ gtod_ buffer_ dedupe_ numa_ create_ verify_ trim_ replay_ merge_blktrace_
		latency_ steadystate_ ss_ flow_ cgroup_ cmdprio_ zone_reset_ fdp_ spr_ http_ xnvme_ libblkio_ rbd_ spdk_`)
)

func isHarmless(key string) bool {
	if _, matters := unmodelled[key]; matters {
		return false
	}
	return slices.Contains(harmless, key) || slices.ContainsFunc(harmlessFamilies, func(family string) bool { return strings.HasPrefix(key, family) })
}
